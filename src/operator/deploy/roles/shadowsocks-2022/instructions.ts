import { type Instructions, WINNOW_ON_COMPUTERS } from '../../gateway/instructions.ts';

export const instructions: Instructions = {
  about: ['aboutNewer'],
  clientsFor: () => ({
    android: [{ name: 'Shadowsocks', url: 'https://github.com/shadowsocks/shadowsocks-android/releases' }],
    ios: [{ name: 'Shadowrocket', url: 'https://apps.apple.com/app/shadowrocket/id932747118', isPaid: true }],
    ...WINNOW_ON_COMPUTERS,
  }),
};
