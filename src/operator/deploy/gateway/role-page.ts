// One role's links, and its steps for each platform.
import { html, type Markup } from '../../../base/markup.ts';
import { type DeployedRole, PLATFORMS, type Platform } from '../role.ts';
import type { App, Client, Program } from './instructions.ts';
import { type Language, say } from './language.ts';
import { drawQr } from './qr.ts';
import { about, downloadLink, PLATFORM_NAMES, titleOf, type View } from './view.ts';

const NODE: Program = { name: 'Node.js', url: 'https://nodejs.org/en/download' };
const OLDEST_NODE = '20.19';
/** Where `winnow connect` listens by default. */
const PROXY = { host: '127.0.0.1', port: '1080' };

const nameOf = (client: Client): string => (client === 'winnow' ? client : client.name);
const outside = ({ name, url }: Program): Markup => html`<a href="${url}" rel="noreferrer">${name}</a>`;
const code = (text: string): Markup => html`<code>${text}</code>`;
const command = (text: string): Markup => html`<code class="block" dir="ltr">${text}</code>`;

function quote(link: string, platform: Platform): string {
  return platform === 'windows' ? `"${link.replaceAll('"', '%22')}"` : `'${link.replaceAll("'", "'\\''")}'`;
}

function appSteps({ language }: View, app: App, link: string): (Markup | undefined)[] {
  return [
    html`${say(language, 'installApp', { app: outside(app) })} ${app.isPaid && say(language, 'paid')}`,
    app.plugin && say(language, 'installPlugin', { app: outside(app.plugin) }),
    html`${say(language, 'addServer')}<br><a class="button" href="${link}">${say(language, 'openInApp')}</a>`,
    say(language, 'connectApp'),
  ];
}

function winnowSteps(view: View, platform: Platform, link: string): Markup[] {
  const { language } = view;
  const [own] = view.downloads;
  const file = own?.file ?? 'winnow-proxy.tgz';
  const install = say(language, platform === 'windows' ? 'installInPrompt' : 'installInTerminal', {
    sudo: code('sudo'),
  });
  return [
    say(language, 'installNode', { app: outside(NODE), version: OLDEST_NODE }),
    own
      ? say(language, 'getPackage', { file: downloadLink(view, own, file) })
      : say(language, 'askForPackage', { file }),
    html`${install}${command(`npm install --global --offline ./${file}`)}`,
    html`${say(language, 'runConnect')}${command(`winnow connect ${quote(link, platform)}`)}`,
    say(language, 'setProxy', { host: code(PROXY.host), port: code(PROXY.port) }),
  ];
}

/** Only the role's own, so that its page is the same whichever others are enabled. */
function copies(view: View, role: DeployedRole, platform: Platform): Markup | undefined {
  const hashes = role.downloads.map(({ sha256 }) => sha256.toLowerCase());
  const served = view.downloads.filter(
    ({ sha256, platforms }) => hashes.includes(sha256) && platforms.includes(platform),
  );
  if (served.length === 0) return undefined;
  return html`<p class="muted">${say(view.language, 'mirrored')}</p>
<ul>${served.map((download) => html`<li>${downloadLink(view, download)}</li>`)}</ul>`;
}

function platformSection(view: View, role: DeployedRole, platform: Platform): Markup {
  const { language } = view;
  const [link = ''] = role.links;
  const clients = role.instructions.clientsFor(link)[platform] ?? [];
  const name = PLATFORM_NAMES[platform];
  const ways = clients.map((client, index) => {
    const steps = client === 'winnow' ? winnowSteps(view, platform, link) : appSteps(view, client, link);
    return html`<h3>${say(language, index === 0 ? 'withClient' : 'orWithClient', { app: nameOf(client) })}</h3>
<ol>${steps.map((step) => step && html`<li>${step}</li>`)}</ol>`;
  });
  const hint = clients.map(nameOf).join(', ') || say(language, 'noApp');
  const body =
    ways.length > 0
      ? html`${ways}${copies(view, role, platform)}`
      : html`<p>${say(language, 'noAppExplained', { platform: name })}</p>`;
  return html`<details data-platform="${platform}"><summary><b>${name}</b> <span class="muted">${hint}</span></summary>${body}</details>`;
}

function linkCard(language: Language, link: string): Markup {
  return html`<div class="card key"><div><h2>${say(language, 'yourLink')}</h2>
<p class="muted">${say(language, 'copyOrScan')}</p>
<code class="block link" dir="ltr">${link}</code>
<p class="muted">${say(language, 'keepSecret')}</p></div>
${drawQr(link, language.messages.qrCode) ?? html`<p>${say(language, 'tooLongForQr')}</p>`}</div>`;
}

export function rolePage(view: View, role: DeployedRole): Markup {
  const { language } = view;
  return html`<a class="back" href="${view.hrefOfPage(language)}">${say(language, 'back')}</a>
<h1>${titleOf(language, role)}</h1>${about(language, role)}
${role.links.map((link) => linkCard(language, link))}
<h2>${say(language, 'yourDevice')}</h2>
<div class="card rows">${PLATFORMS.map((platform) => platformSection(view, role, platform))}</div>`;
}
