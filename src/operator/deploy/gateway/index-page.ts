// The first page: the roles, the mirror and the offline file.
import { html, type Markup } from '../../../base/markup.ts';
import type { ServedEntry } from '../mirror/entry.ts';
import { type DeployedRole, PLATFORMS } from '../role.ts';
import { say } from './language.ts';
import { about, downloadLink, PLATFORM_NAMES, titleOf, toSave, type View } from './view.ts';

function roleCard({ language, hrefOfPage }: View, role: DeployedRole): Markup {
  const clients = role.instructions.clientsFor(role.links[0] ?? '');
  const platforms = PLATFORMS.filter((platform) => clients[platform]?.length);
  return html`<li><a class="card" href="${hrefOfPage(language, role)}">
<h2>${titleOf(language, role)}</h2>${about(language, role)}
<p class="tags">${platforms.map((platform) => html`<span class="tag">${PLATFORM_NAMES[platform]}</span> `)}</p></a></li>`;
}

function downloadRow(view: View, download: ServedEntry): Markup {
  const megabytes = Math.max(download.size / 1e6, 0.1);
  const size = megabytes.toLocaleString(view.language.tag, {
    style: 'unit',
    unit: 'megabyte',
    maximumFractionDigits: 1,
  });
  const platforms = download.platforms.map((platform) => PLATFORM_NAMES[platform]).join(', ');
  return html`<li>${downloadLink(view, download)}
<p class="muted"><bdi>${size}</bdi> · <bdi>${platforms}</bdi></p>
<p class="hash" dir="ltr">SHA-256 <code>${download.sha256}</code></p></li>`;
}

export function indexPage(view: View, roles: readonly DeployedRole[]): Markup {
  const { language, downloads, offlineHref } = view;
  const mirror = html`<h2>${say(language, 'downloads')}</h2><p class="muted">${say(language, 'downloadsIntro')}</p>
<ul class="card rows">${downloads.map((download) => downloadRow(view, download))}</ul>`;
  const offline = offlineHref
    ? html`<h2>${say(language, 'offline')}</h2><p class="muted">${say(language, 'offlineIntro')}</p>
<a class="button" href="${toSave(offlineHref)}">${say(language, 'offlineSave')}</a>`
    : html`<p class="note">${say(language, 'offlineCopy')}</p>`;
  return html`<h1>${say(language, 'title')}</h1>
<p class="muted">${say(language, roles.length > 0 ? 'intro' : 'noRoles')}</p>
<ul class="roles">${roles.map((role) => roleCard(view, role))}</ul>
${downloads.length > 0 && mirror}
${offline}`;
}
