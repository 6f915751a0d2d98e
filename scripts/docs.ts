// `npm run docs`: writes what is made from the source. It fails if something has left the public surface.
import { writeFileSync } from 'node:fs';
import { readCatalog } from '../src/cli/catalog.ts';
import { jsonSchema } from '../src/config/json-schema.ts';
import { cliReference } from './docs/cli-reference.ts';
import { configReference } from './docs/config-reference.ts';
import { grownReport, REPORT, readReport, without } from './docs/report.ts';
import { currentSurface, idleAdminApp } from './docs/surface.ts';

const write = (name: string, text: string): void => writeFileSync(new URL(`../docs/${name}`, import.meta.url), text);

const catalog = await readCatalog();
write('cli-reference.md', cliReference(catalog));
write('config-reference.md', configReference(jsonSchema()));
write('openapi.json', `${JSON.stringify(await (await idleAdminApp().request('/openapi.json')).json(), null, 2)}\n`);

const [recorded, current] = [readReport(), currentSurface(catalog)];
writeFileSync(REPORT, grownReport(recorded, current));
const gone = without(recorded, current);
if (gone.length > 0) {
  console.error(
    `These have left the public surface. Bring them back, or see docs/compatibility.md:\n${gone.join('\n')}`,
  );
  process.exitCode = 1;
}
