// The gateway: a site of instructions, and the inbound that serves it.
import { createHash } from 'node:crypto';
import { html, Markup } from '../../../base/markup.ts';
import type { CertificateChoice } from '../../../carriers/tls/schema.ts';
import { formatAddress } from '../../../net/address.ts';
import type { ServedEntry } from '../mirror/entry.ts';
import type { Contribution, DeployedRole } from '../role.ts';
import { indexPage } from './index-page.ts';
import { type Language, loadLanguages, ORIGINAL, say } from './language.ts';
import { rolePage } from './role-page.ts';
import { STYLE } from './style.ts';
import { titleOf, type View } from './view.ts';

/** Below the site's folder: every page in one file, and where the mirror belongs. */
export const OFFLINE_FILE = 'offline.html';
export const DOWNLOADS_FOLDER = 'downloads';

const STYLE_HASH = createHash('sha256').update(STYLE).digest('base64');
const POLICY = `default-src 'none'; style-src 'sha256-${STYLE_HASH}'; img-src data:; base-uri 'none'; form-action 'none'`;

export interface Gateway {
  readonly host: string;
  /** The gateway's own, for the offline file's links to the mirror. Default: 443. */
  readonly port?: number;
  readonly roles: readonly DeployedRole[];
  /** As `fillMirror` gives them. */
  readonly downloads: readonly ServedEntry[];
}

function documentOf({ tag, direction }: Language, title: string, body: Markup): string {
  return html`<!DOCTYPE html>
<html lang="${tag}" dir="${direction}"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="${POLICY}">
<meta http-equiv="x-dns-prefetch-control" content="off">
<meta name="referrer" content="no-referrer">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>${title}</title><style>${new Markup(STYLE)}</style></head>
<body>${body}</body></html>
`.text;
}

const idOf = ({ tag }: Language, role?: DeployedRole): string => (role ? `${tag}.${role.name}` : tag);

function pathOf({ tag }: Language, role?: DeployedRole): string {
  return `${tag === ORIGINAL ? '' : `${tag}/`}${role?.name ?? 'index'}.html`;
}

function page({ host, roles }: Gateway, languages: Language[], view: View, role?: DeployedRole): Markup {
  const { language } = view;
  const choices = languages.map((other) => {
    const current = other === language && html` aria-current="page"`;
    return html`<a href="${view.hrefOfPage(other, role)}" lang="${other.tag}"${current}>${other.name}</a>`;
  });
  const [first = language] = languages;
  const original = html`<a href="${view.hrefOfPage(first, role)}" lang="${first.tag}">${first.name}</a>`;
  return html`<div class="page" id="${idOf(language, role)}" lang="${language.tag}" dir="${language.direction}">
<header><b dir="ltr">${host}</b><nav aria-label="${language.messages.languages}">${choices}</nav></header>
<main>${language.isMachineMade && html`<p class="note">${say(language, 'machineMade', { original })}</p>`}
${role ? rolePage(view, role) : indexPage(view, roles)}</main></div>`;
}

/** The text of each file by its path below the site's folder. The same gateway gives the same files. */
export async function renderGateway(gateway: Gateway): Promise<Record<string, string>> {
  const { host, port = 443, roles, downloads } = gateway;
  const languages = await loadLanguages();
  const files: Record<string, string> = {};
  const savedPages: Markup[] = [];
  for (const language of languages) {
    const up = language.tag === ORIGINAL ? '' : '../';
    const served: View = {
      language,
      downloads,
      offlineHref: up + OFFLINE_FILE,
      hrefOfPage: (...to) => up + pathOf(...to),
      hrefOfDownload: ({ path }) => `${up}${DOWNLOADS_FOLDER}/${path}`,
    };
    const saved: View = {
      language,
      downloads,
      hrefOfPage: (...to) => `#${idOf(...to)}`,
      hrefOfDownload: ({ path }) => `https://${formatAddress({ host, port })}/${DOWNLOADS_FOLDER}/${path}`,
    };
    for (const role of [undefined, ...roles]) {
      const title = role ? titleOf(language, role) : language.messages.title;
      files[pathOf(language, role)] = documentOf(language, title, page(gateway, languages, served, role));
      // The style shows the page that the URL's fragment names, or else the last: the original's index.
      savedPages.unshift(page(gateway, languages, saved, role));
    }
  }
  const [original] = languages as [Language];
  files[OFFLINE_FILE] = documentOf(original, original.messages.title, html`<div class="saved">${savedPages}</div>`);
  return files;
}

/** The inbound of the gateway's config fragment. `root` is the folder that holds the rendered files. */
export function gatewayInbound(options: {
  listen: string;
  root: string;
  password: string;
  certificate: CertificateChoice;
}): Contribution['inbound'] {
  const { listen, root, password, certificate } = options;
  return { type: 'files', listen, root, password, carriers: [{ type: 'tls', ...certificate }] };
}
