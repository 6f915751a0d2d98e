// Which app can use a key on which device.
import { isOutlineCipher } from '../../src/operator/outline-ciphers.ts';

export const PLATFORMS = { android: 'Android', ios: 'iPhone or iPad', windows: 'Windows', mac: 'Mac', linux: 'Linux' };
export type Platform = keyof typeof PLATFORMS;

export interface App {
  readonly name: string;
  readonly url: string;
}

const OUTLINE_DOWNLOADS = 'https://getoutline.org/get-started/#step-3';
const OUTLINE: Record<Platform, string> = {
  android: 'https://play.google.com/store/apps/details?id=org.outline.android.client',
  ios: 'https://apps.apple.com/app/outline-app/id1356177741',
  mac: 'https://apps.apple.com/app/outline-app/id1356178125',
  windows: OUTLINE_DOWNLOADS,
  linux: OUTLINE_DOWNLOADS,
};

const RUST: App = { name: 'shadowsocks-rust', url: 'https://github.com/shadowsocks/shadowsocks-rust/releases' };
const FOR_OTHER_CIPHERS: Record<Platform, App> = {
  android: { name: 'Shadowsocks', url: 'https://github.com/shadowsocks/shadowsocks-android/releases' },
  ios: { name: 'Shadowrocket', url: 'https://apps.apple.com/app/shadowrocket/id932747118' },
  mac: RUST,
  windows: RUST,
  linux: RUST,
};

export function guessPlatform({ userAgent, maxTouchPoints }: Navigator): Platform {
  if (/Android/.test(userAgent)) return 'android';
  if (/iPhone|iPad/.test(userAgent)) return 'ios';
  // An iPad calls itself a Mac.
  if (/Macintosh/.test(userAgent)) return maxTouchPoints > 1 ? 'ios' : 'mac';
  return /Windows/.test(userAgent) ? 'windows' : 'linux';
}

/** Before the `@` is `cipher:password`, in base64 but for the 2022 ciphers. */
function suitsOutline(key: string): boolean {
  if (/[?&]plugin=/.test(key)) return false;
  const encoded = /^ss:\/\/([\w-]+)=*@/.exec(key)?.[1];
  if (encoded === undefined) return key.startsWith('ssconf:');
  const [method = ''] = atob(encoded.replaceAll('-', '+').replaceAll('_', '/')).split(':');
  return isOutlineCipher(method);
}

export function appFor(key: string, platform: Platform): App {
  return suitsOutline(key) ? { name: 'Outline', url: OUTLINE[platform] } : FOR_OTHER_CIPHERS[platform];
}
