// What the pages share. The site and the offline file have the same pages, and differ in how those link to each other.
import { html, type Markup } from '../../../base/markup.ts';
import type { ServedEntry } from '../mirror/entry.ts';
import type { DeployedRole, Platform } from '../role.ts';
import { type Language, say } from './language.ts';

export const PLATFORM_NAMES: Record<Platform, string> = {
  android: 'Android',
  ios: 'iOS',
  windows: 'Windows',
  macos: 'macOS',
  linux: 'Linux',
};

export interface View {
  readonly language: Language;
  /** winnow's own package comes first. */
  readonly downloads: readonly ServedEntry[];
  /** Absent in the offline file itself. */
  readonly offlineHref?: string;
  /** Without a role, of the index. */
  hrefOfPage(language: Language, role?: DeployedRole): string;
  hrefOfDownload(download: ServedEntry): string;
}

export function titleOf({ messages }: Language, { title, instructions }: DeployedRole): string {
  return instructions.title ? messages[instructions.title] : title;
}

export function about(language: Language, { instructions }: DeployedRole): Markup {
  return html`<p class="muted">${instructions.about.map((id) => html`${say(language, id)} `)}</p>`;
}

/** Chromium cancels an `<a download>` from a site whose certificate the user has accepted as an exception. */
export const toSave = (href: string): string => `${href}?download`;

export function downloadLink(view: View, download: ServedEntry, text = download.name): Markup {
  return html`<a href="${toSave(view.hrefOfDownload(download))}"><bdi>${text}</bdi></a>`;
}
