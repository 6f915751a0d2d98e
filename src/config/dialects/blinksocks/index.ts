import { type Dialect, hasAnyKey } from '../dialect.ts';

export const blinksocks: Dialect = {
  name: 'blinksocks',
  detects: (tree) => hasAnyKey(tree, 'service', 'presets'),
  translate: async (tree, { allows }) => (await import('./translate.ts')).translateBlinksocks(tree, allows),
};
