import { afterAll, beforeAll } from 'vitest';
import { postgresStore } from '../../helpers/postgres.ts';
import { launchPostgres } from '../../peers/postgres.ts';
import { storeContract } from '../../store/contract.ts';

let server = null;
beforeAll(async () => {
  server = await launchPostgres();
});
afterAll(() => server?.stop());

storeContract(async () => {
  const url = await server.newDatabase();
  return () => postgresStore(url);
});
