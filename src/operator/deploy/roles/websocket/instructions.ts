import { type Instructions, WINNOW_ON_COMPUTERS } from '../../gateway/instructions.ts';

const plugin = { name: 'v2ray-plugin', url: 'https://github.com/shadowsocks/v2ray-plugin-android/releases' };
const ON_PHONES = {
  android: [{ name: 'Shadowsocks', url: 'https://github.com/shadowsocks/shadowsocks-android/releases', plugin }],
  ios: [{ name: 'Shadowrocket', url: 'https://apps.apple.com/app/shadowrocket/id932747118', isPaid: true }],
};

export const instructions: Instructions = {
  title: 'titleWebSocket',
  about: ['aboutHttps'],
  // Only winnow reads the pin of a self-signed certificate. Another app would have to trust any certificate.
  clientsFor: (link) => ({ ...(/[?&]pin=/.test(link) ? {} : ON_PHONES), ...WINNOW_ON_COMPUTERS }),
};
