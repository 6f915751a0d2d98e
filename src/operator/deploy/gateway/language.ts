// A language is one file of languages/, named by its tag. Nothing else lists it.
import { readdir } from 'node:fs/promises';
import { html, type Markup } from '../../../base/markup.ts';
import type { messages } from './languages/en.ts';

export type MessageId = keyof typeof messages;
export type Messages = Readonly<Record<MessageId, string>>;

export interface Language {
  readonly tag: string;
  /** In that language. */
  readonly name: string;
  readonly direction: 'ltr' | 'rtl';
  readonly isMachineMade: boolean;
  readonly messages: Messages;
}

export type Traits = Omit<Language, 'tag' | 'messages'>;

export const ORIGINAL = 'en';

/** The original comes first. */
export async function loadLanguages(): Promise<Language[]> {
  const folder = new URL('languages/', import.meta.url);
  const languages: Language[] = [];
  for (const file of (await readdir(folder)).sort()) {
    const tag = /^([\w-]+)\.[jt]s$/.exec(file)?.[1];
    if (tag === undefined) continue;
    const { traits, messages }: { traits: Traits; messages: Messages } = await import(new URL(file, folder).href);
    languages[tag === ORIGINAL ? 'unshift' : 'push']({ tag, ...traits, messages });
  }
  return languages;
}

/** Each `{name}` becomes its value, which keeps its own direction inside the sentence. */
export function say({ messages }: Language, id: MessageId, values: Record<string, Markup | string> = {}): Markup {
  const parts = messages[id].split(/\{(\w+)\}/);
  return html`${parts.map((part, index) => (index % 2 === 0 ? part : html`<bdi>${values[part]}</bdi>`))}`;
}
