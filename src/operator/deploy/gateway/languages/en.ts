// The original. `{name}` stands for a value, and has to appear in each translation.
import type { Traits } from '../language.ts';

export const traits: Traits = { name: 'English', direction: 'ltr', isMachineMade: false };

export const messages = {
  title: 'How to connect',
  intro: 'Choose a way to connect. If one is blocked on your network, try another.',
  noRoles: 'This server offers no way to connect at the moment.',
  machineMade: 'This is a machine translation, and may have mistakes. The original is in {original}.',
  languages: 'Languages',
  back: 'All ways to connect',
  titleWebSocket: 'WebSocket over TLS',
  titleObfuscatedSsh: 'Obfuscated SSH',
  titleShaped: 'Shaped tunnel',
  aboutCommon: 'The simplest to set up, with free apps for every device.',
  aboutNewer: 'A newer version with better protection against replayed traffic. Fewer apps support it.',
  aboutHttps: 'Travels inside HTTPS. Try it on networks that let only web sites through.',
  aboutOwnApps: 'A separate protocol with apps of its own.',
  aboutHiddenSsh: 'SSH with its handshake hidden, so ordinary SSH apps cannot use it.',
  aboutNoUdp: 'It carries no UDP, so some calls and games will not work.',
  aboutShaped: 'Evens out the size and timing of your traffic, so that they say less about what you do.',
  aboutChaff: 'It uses a lot of data even when you do nothing: avoid it on a metered connection.',
  yourLink: 'Your link',
  copyOrScan: 'Select the link and copy it, or scan the code from another device.',
  keepSecret: 'It is a password: whoever has it can use this server.',
  qrCode: 'QR code of the link',
  tooLongForQr: 'This link is too long for a QR code.',
  yourDevice: 'Steps for your device',
  noApp: 'No app',
  noAppExplained:
    'We know of no app for {platform} that can use this link as intended. Choose another way to connect, or use a computer.',
  withClient: 'With {app}',
  orWithClient: 'Or with {app}',
  installApp: 'Install {app}.',
  paid: 'It is a paid app.',
  installPlugin: 'Also install its plugin, {app}.',
  addServer: 'In the app, add a server: paste your link, or scan the code if the app can.',
  openInApp: 'Open the link in the app',
  connectApp: 'Connect. If the device asks whether to allow a VPN, allow it.',
  installNode: 'Install {app}, version {version} or later.',
  getPackage: 'Download {file} from this server.',
  askForPackage: 'Ask whoever runs this server for the file {file}.',
  installInTerminal:
    'Open a terminal in the folder of that file, and run this. If permission is denied, put {sudo} before it.',
  installInPrompt: 'Open Command Prompt (not PowerShell) in the folder of that file, and run:',
  runConnect: 'Connect, and leave the window open:',
  setProxy:
    'In the settings of your browser or system, set the HTTP and HTTPS proxy to {host}, port {port}. Programs that ignore this setting still connect directly.',
  mirrored: 'If a download site is blocked, this server has copies:',
  downloads: 'Downloads',
  downloadsIntro: 'These come from this server, so they work where download sites are blocked.',
  offline: 'Keep a copy',
  offlineIntro:
    'One file holds all these pages, and opens without a network. It holds the links too, and has no password.',
  offlineSave: 'Save the file',
  offlineCopy:
    'This is a saved copy. It holds your links and has no password, so share it with care. Downloads need a network and the password of the site.',
};
