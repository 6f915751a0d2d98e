import { z } from 'zod';
import { IGNORED_KEYS } from './load.ts';
import { configSchema } from './schema.ts';

/** For editors. Draft 7 is the one that they all read. */
export function jsonSchema(): object {
  const { $schema, ...rest } = z.toJSONSchema(configSchema, { io: 'input', target: 'draft-7' });
  return { $schema, title: 'winnow config', ...rest, patternProperties: { [IGNORED_KEYS.source]: {} } };
}
