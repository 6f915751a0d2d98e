import type { App, Instructions } from '../../gateway/instructions.ts';

const outline = (url: string): App => ({ name: 'Outline', url });
const FROM_ITS_SITE = outline('https://getoutline.org/get-started/#step-3');

export const instructions: Instructions = {
  about: ['aboutCommon'],
  clientsFor: () => ({
    android: [
      outline('https://play.google.com/store/apps/details?id=org.outline.android.client'),
      { name: 'Shadowsocks', url: 'https://github.com/shadowsocks/shadowsocks-android/releases' },
    ],
    ios: [outline('https://apps.apple.com/app/outline-app/id1356177741')],
    windows: [FROM_ITS_SITE, 'winnow'],
    macos: [outline('https://apps.apple.com/app/outline-app/id1356178125'), 'winnow'],
    linux: [FROM_ITS_SITE, 'winnow'],
  }),
};
