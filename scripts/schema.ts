// `npm run schema`: writes the JSON Schema of the config.
import { writeFileSync } from 'node:fs';
import { jsonSchema } from '../src/config/json-schema.ts';

writeFileSync(new URL('../docs/config.schema.json', import.meta.url), JSON.stringify(jsonSchema(), null, 2));
