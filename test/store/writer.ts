// Is killed as it writes. Told a folder, it prints what it finds there. Told a step, it writes from that step on, and
// prints the number of each step once the store has acknowledged it.
import { writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { openStore } from '../../src/operator/store/open.ts';
import { loadDriver } from '../../src/operator/store/sqlite-driver.ts';

loadDriver();
const told = createInterface({ input: process.stdin })[Symbol.asyncIterator]();
const store = await openStore({ folder: (await told.next()).value, log: console });
const found = {
  keys: Object.fromEntries((await store.keys()).keys.map(({ id, name }) => [id, name])),
  bytes: (await store.usageByDay(0)).reduce((sum, { up }) => sum + up, 0),
  bytesOfKeys: [...(await store.usageByKey(0)).values()].reduce((sum, { up }) => sum + up, 0),
  revision: await store.revision(),
};
writeSync(1, `${JSON.stringify(found)}\n`);

const STEPS = [
  (id) => store.addKey({ id, name: 'new', method: 'm', password: id, token: id, disabled: false, createdAt: 0 }),
  (id) => store.updateKey(id, () => ({ name: 'renamed' })),
  (id, step) => store.addUsage({ node: 'n', sequence: step, rows: [{ keyId: id, day: 1, up: step, down: 0 }] }),
  (_, step) => store.removeKey(`k${(step >> 2) - 3}`),
];
for (let step = JSON.parse((await told.next()).value); ; step++) {
  await STEPS[step % 4](`k${step >> 2}`, step);
  writeSync(1, `${step}\n`);
}
