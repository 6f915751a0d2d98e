import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { carries, copyOf, expectWhole, SETS, serveStored } from '../../compatibility/stored.ts';
import { stop } from '../../helpers/cli.ts';
import { tempFolder } from '../../helpers/net.ts';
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
    const alone = await startNode(copy);
    expect(await carries(alone, facts.served[0])).toBe(true);
    await stop(alone, 'SIGKILL');
    expect(alone.stderr).not.toContain('damaged');

    await postgres.restart();
    await expectWhole(await startNode(join(folder, 'node')), facts);
  },
  120_000,
);
