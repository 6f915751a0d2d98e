// What a role tells the gateway. It holds no sentence, so that a language stays one file.
import type { Platform } from '../role.ts';
import type { MessageId } from './language.ts';

export interface Program {
  readonly name: string;
  /** Where its makers offer it. */
  readonly url: string;
}

/** An app that takes the link. */
export interface App extends Program {
  readonly isPaid?: boolean;
  /** Installed beside it. */
  readonly plugin?: Program;
}

export type Client = App | 'winnow';

/** A platform that is left out has none, and the page says so. */
export type Clients = Partial<Record<Platform, readonly Client[]>>;

export interface Instructions {
  /** For a role whose title is more than a name. */
  readonly title?: MessageId;
  /** What it is good for, and what it costs. */
  readonly about: readonly MessageId[];
  /** Those that can use this link, best first. */
  clientsFor(link: string): Clients;
}

export const WINNOW_ON_COMPUTERS: Clients = { windows: ['winnow'], macos: ['winnow'], linux: ['winnow'] };
