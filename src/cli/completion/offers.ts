// What to offer where, whatever the shell.
import { METHODS } from '../../protocols/shadowsocks/methods.ts';
import type { CommandEntry, FlagEntry } from '../catalog.ts';

export type Offer = 'files' | 'folders' | 'nothing' | readonly string[];

/** `name` is what the help calls the value. */
function offerFor(name: string, choices: readonly string[] | undefined): Offer {
  if (choices) return choices;
  if (name === 'cipher') return METHODS.map((method) => method.name);
  if (name === 'folder') return 'folders';
  return /^(file\b|(config|list|bundle|capture|json|shape|site)$)/.test(name) ? 'files' : 'nothing';
}

export const offerAfter = ({ value = '', choices }: FlagEntry): Offer => offerFor(value, choices);

/** For a word that is neither a flag nor a flag's value. */
export function offerIn({ commands, arguments: [first] }: CommandEntry): Offer {
  if (commands.length > 0) return commands.map(({ name }) => name);
  return first ? offerFor(first.name, first.choices) : 'nothing';
}

export function flagsIn({ flags, commands, defaultCommand }: CommandEntry): readonly FlagEntry[] {
  return commands.find(({ name }) => name === defaultCommand)?.flags ?? flags;
}

/** One word for bash and zsh. */
export const quote = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;
