import type { App, Instructions } from '../../gateway/instructions.ts';

const FROM_APPLE: App = { name: 'Brook', url: 'https://apps.apple.com/us/app/brook-network-tool/id1216002642' };
const FROM_GITHUB: App = { name: 'Brook', url: 'https://github.com/txthinking/brook/releases' };

export const instructions: Instructions = {
  about: ['aboutOwnApps'],
  clientsFor: () => ({
    android: [FROM_GITHUB],
    ios: [FROM_APPLE],
    windows: [FROM_GITHUB, 'winnow'],
    macos: [FROM_APPLE, 'winnow'],
    linux: [FROM_GITHUB, 'winnow'],
  }),
};
