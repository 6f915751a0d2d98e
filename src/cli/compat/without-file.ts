import type { Dialect } from '../../config/dialects/dialect.ts';
import type { Reading, Source } from '../../config/source.ts';

/** For a dialect that takes everything from the command line. */
export function withoutFile({ dialect, ...reading }: Reading & { dialect: Dialect }): Source {
  const name = 'the command line';
  // The empty document has no line that a message could point to.
  const translate: Dialect['translate'] = (tree, context) =>
    dialect.translate({ ...tree, place: { ...tree.place, line: 0 } }, context);
  return {
    ...reading,
    dialect: { ...dialect, translate },
    name,
    read: async () => [{ text: '{}', origin: { name, folder: process.cwd() } }],
  };
}
