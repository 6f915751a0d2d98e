// Prints the JSON Schema of the config. `npm run schema` writes it to docs/.
import { jsonSchema } from '../src/config/json-schema.ts';

console.log(JSON.stringify(jsonSchema(), null, 2));
