// One connection to PostgreSQL, made on first use and again after a loss, and the line of those who wait for it.
import pg from 'pg';
import { codeOf, messageOf } from '../../base/errors.ts';
import type { Value, Writer } from './database.ts';
import type { PostgresTarget } from './postgres-url.ts';
import { Unreachable } from './store.ts';

const MAX_WAITING = 10_000;
const MAX_PREPARED = 256;
const GOODBYE_MS = 500;
/** SQLSTATEs that pass: a broken connection, no resources, a timeout, a shutdown, a standby. */
const PASSING = /^(08|53|57|25P03|25006)/;
const TLS_PROBLEM = /certificate|\bSSL\b/;
const TLS_REMEDY = 'add sslrootcert=FILE to the URL for a private authority, or sslmode=disable on a network you trust';

const types = {
  getTypeParser: (oid: number) => (oid === pg.types.builtins.INT8 ? Number : pg.types.getTypeParser(oid)),
} as pg.CustomTypesConfig;

/** PostgreSQL's text has no NUL. Records lose none, since JSON escapes it. */
export const asText = (text: string): string => text.replaceAll('\0', '\ufffd');

export interface LaneOptions {
  /** For connecting, and for each answer. */
  readonly patienceMs: number;
  /** Statements that end the setup of each connection. */
  readonly setup?: string;
  onConnect?(): void;
  onNotice?(channel: string, text: string): void;
}

export class Lane implements Writer {
  readonly #target: PostgresTarget;
  readonly #options: LaneOptions;
  readonly #statements = new Map<string, { name: string; text: string }>();
  #client: pg.Client | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #waiting = 0;
  #loss: Error | undefined;
  #isClosed = false;

  constructor(target: PostgresTarget, options: LaneOptions) {
    this.#target = target;
    this.#options = options;
  }

  get isConnected(): boolean {
    return this.#client !== undefined;
  }

  take<T>(work: (lane: Lane) => Promise<T>): Promise<T> {
    if (this.#isClosed) return Promise.reject(new Error('the store is closed'));
    if (this.#waiting >= MAX_WAITING) return Promise.reject(new Unreachable(`${this.#target.name} is too far behind`));
    this.#waiting++;
    const earlierLoss = this.#loss;
    const result = this.#last.then(async () => {
      this.#waiting--;
      // Or each one in the line would wait out a timeout of its own.
      if (this.#loss !== earlierLoss) throw this.#loss;
      if (!this.#client) await this.#connect();
      return work(this);
    });
    this.#last = result.catch(() => {});
    return result;
  }

  within<T>(begin: string, work: (lane: Lane) => Promise<T>): Promise<T> {
    return this.take(async () => {
      try {
        await this.#send({ text: begin });
        const result = await work(this);
        await this.#send({ text: 'COMMIT' });
        return result;
      } catch (error) {
        if (this.#client) await this.#send({ text: 'ROLLBACK' }).catch(() => this.#drop(this.#client));
        throw error;
      }
    });
  }

  async query<Row>(sql: string, values: readonly (Value | Value[])[] = []): Promise<Row[]> {
    return (await this.#execute(sql, values)).rows;
  }

  async run(sql: string, values: readonly Value[] = []): Promise<number> {
    return (await this.#execute(sql, values)).rowCount ?? 0;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#last;
    const client = this.#client;
    const timer = setTimeout(() => this.#drop(client), GOODBYE_MS);
    await client?.end();
    clearTimeout(timer);
  }

  async #connect(): Promise<void> {
    const { patienceMs, setup = '', onConnect, onNotice } = this.#options;
    let client: pg.Client;
    try {
      const { connectionString } = this.#target;
      client = new pg.Client({ connectionString, types, fallback_application_name: 'winnow' });
    } catch (error) {
      throw new Error(`${this.#target.name} cannot be used: ${messageOf(error)}`);
    }
    // The driver would check the certificate of an IP address against "localhost".
    if (typeof client.ssl === 'object') Object.assign(client.ssl, { host: client.host });
    this.#client = client;
    let ownProcess: number | undefined;
    client.on('error', () => this.#drop(client));
    client.on('notification', ({ processId, channel, payload = '' }) => {
      if (processId !== ownProcess) onNotice?.(channel, payload);
    });
    try {
      await this.#await(() => client.connect());
      // The server gives up first on a statement, which saves the connection. It also ends the transaction of a node
      // that has frozen or been cut off, whose lock would stop all the others, and in time that node's connections.
      // Every join is meant to follow an index: the planner would hash all of usage_marks for each page of totals.
      await this.#send({
        text: `SET statement_timeout = ${Math.ceil(0.8 * patienceMs)}; SET jit = off;
          SET enable_hashjoin = off; SET enable_mergejoin = off;
          SET idle_in_transaction_session_timeout = ${patienceMs}; SET default_transaction_isolation = 'read committed';
          SET tcp_keepalives_idle = 30; SET tcp_keepalives_interval = 10; SET tcp_keepalives_count = 3; ${setup}`,
      });
      if (onNotice) ownProcess = (await this.query<{ n: number }>('SELECT pg_backend_pid() AS n'))[0]?.n;
    } catch (error) {
      this.#drop(client);
      throw error;
    }
    onConnect?.();
  }

  #drop(client: pg.Client | undefined): void {
    if (this.#client === client) this.#client = undefined;
    client?.connection.stream.destroy();
  }

  #execute(sql: string, given: readonly (Value | Value[])[]): Promise<pg.QueryResult> {
    const values = given.map((value) => (typeof value === 'string' ? asText(value) : value));
    let statement = this.#statements.get(sql);
    if (!statement) {
      let count = 0;
      const hasRoom = this.#statements.size < MAX_PREPARED;
      statement = { name: hasRoom ? `s${this.#statements.size}` : '', text: sql.replaceAll('?', () => `$${++count}`) };
      if (hasRoom) this.#statements.set(sql, statement);
    }
    return this.#send({ ...statement, values });
  }

  #send(query: pg.QueryConfig): Promise<pg.QueryResult> {
    const client = this.#client;
    return this.#await(() => client?.query(query) ?? Promise.reject(new Error('the connection was lost')));
  }

  /** The driver's error is not kept as a cause: its details can quote a row. */
  async #await<T>(ask: () => Promise<T>): Promise<T> {
    const [client, { name }, { patienceMs }] = [this.#client, this.#target, this.#options];
    let timer: NodeJS.Timeout | undefined;
    const silence = new Promise<never>((_, reject) => {
      // If it was this process that stood still, the answer is read before the next turn.
      timer = setTimeout(() => setImmediate(reject, new Error(`no answer in ${patienceMs / 1000} s`)), patienceMs);
    });
    try {
      return await Promise.race([ask(), silence]);
    } catch (error) {
      const cause = messageOf(error) || (codeOf(error) ?? 'no reason given');
      const isAnswer = error instanceof pg.DatabaseError;
      if (isAnswer ? !PASSING.test(error.code ?? '') : cause.startsWith('SASL')) {
        throw new Error(`${name} refused: ${cause}`);
      }
      this.#drop(client);
      const remedy = !isAnswer && TLS_PROBLEM.test(cause) ? `: ${TLS_REMEDY}` : '';
      this.#loss = new Unreachable(`${name} cannot be reached (${cause})${remedy}`);
      throw this.#loss;
    } finally {
      clearTimeout(timer);
    }
  }
}
