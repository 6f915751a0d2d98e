import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { digestOf, KeptFile } from '../../../src/operator/node/fleet/kept-file.ts';
import { parsePostgresUrl } from '../../../src/operator/store/postgres-url.ts';
import { carries, copyOf, expectWhole, SETS, serveStored } from '../../compatibility/stored.ts';
import { stop } from '../../helpers/cli.ts';
import { memoryLog, tempFolder } from '../../helpers/net.ts';
import { startPostgres } from '../../helpers/postgres.ts';

test.each(Object.keys(SETS))(
  "the database and a node's folder that %s stored open whole",
  async (version) => {
    const { folder, facts, env } = copyOf(version);
    const postgres = await startPostgres();
    await postgres.sql(readFileSync(join(folder, 'postgres.sql'), 'utf8'), postgres.url);
    const startNode = (data) => serveStored(data, env, ['--database', postgres.url]);

    // First from the node's own copy of the keys, which the database would replace.
    await postgres.kill();
    const copy = tempFolder();
    cpSync(join(folder, 'node'), copy, { recursive: true });
    // A copy counts only at the address where it was made, and this database has another port.
    const file = new KeptFile(join(copy, 'fleet-copy'), memoryLog());
    await file.write({ ...(await file.read()), place: digestOf(parsePostgresUrl(postgres.url).name) });
    const alone = await startNode(copy);
    expect(await carries(alone, facts.served[0])).toBe(true);
    await stop(alone, 'SIGKILL');
    expect(alone.stderr).not.toContain('damaged');

    await postgres.restart();
    await expectWhole(await startNode(join(folder, 'node')), facts);
  },
  120_000,
);
