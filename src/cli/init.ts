import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { codeOf, messageOf, UsageError } from '../base/errors.ts';
import { openLog } from '../base/logger.ts';
import { formatAddress, parsePort } from '../net/address.ts';
import { DEFAULT_METHOD, findMethod } from '../protocols/shadowsocks/methods.ts';
import { examples } from './help.ts';
import { flag, from } from './input.ts';

interface InitFlags {
  host?: string;
  port?: string;
  method: string;
}

interface Pair {
  readonly host: string;
  readonly port: number;
  readonly method: string;
  readonly password: string;
}

const serverConfig = ({ port, method, password }: Pair): string => `# On the server: winnow run server.yaml
# Open port ${port} for TCP and UDP. Give each person a key of their own.
inbounds:
  server:
    type: shadowsocks
    listen: ":${port}"
    keys:
      - id: first
        method: ${method}
        password: "${password}"
`;

const clientConfig = (pair: Pair): string => `# On your own computer: winnow run client.yaml
# Then point applications at 127.0.0.1:1080, as a SOCKS5 or HTTP proxy.
inbounds:
  proxy:
    type: proxy
    listen: "127.0.0.1:1080"
outbounds:
  server:
    type: shadowsocks
    server: "${formatAddress(pair)}"
    method: ${pair.method}
    password: "${pair.password}"
default: server
`;

function parseServerPort(text: string): number {
  const port = parsePort(text);
  if (port === 0) throw new UsageError('the client has to know the port, so it cannot be 0');
  return port;
}

/** All or none: half a pair matches nothing, and a file that is there may hold the only copy of a key. */
function writeNew(folder: string, files: [path: string, text: string][]): void {
  const written: string[] = [];
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    for (const [path, text] of files) {
      writeFileSync(path, '', { flag: 'wx', mode: 0o600 });
      written.push(path);
      writeFileSync(path, text, { flush: true });
    }
  } catch (error) {
    for (const path of written) rmSync(path);
    if (codeOf(error) !== 'EEXIST') throw new Error(`cannot write to ${folder}: ${messageOf(error)}`);
    throw new UsageError(`${(error as NodeJS.ErrnoException).path} exists already: name another folder`);
  }
}

async function init(folder: string, flags: InitFlags): Promise<void> {
  const [{ guessHost, parseLinkHost, randomPort }, { generatePassword }] = await Promise.all([
    import('./server-address.ts'),
    import('../protocols/shadowsocks/secret.ts'),
  ]);
  const method = from('--method', () => findMethod(flags.method));
  const port = flag('--port', flags.port, parseServerPort) ?? randomPort();
  const host = flag('--host', flags.host, parseLinkHost) ?? guessHost('::', openLog());
  const pair = { host, port, method: method.name, password: generatePassword(method) };
  const [server, client] = [join(folder, 'server.yaml'), join(folder, 'client.yaml')];
  writeNew(folder, [
    [server, serverConfig(pair)],
    [client, clientConfig(pair)],
  ]);
  process.stdout.write(`${server}\n${client}\n`);
}

export function addInit(program: Command): void {
  program
    .command('init')
    .description('write server.yaml and a matching client.yaml, with a fresh secret')
    .argument('[folder]', 'where to write them', '.')
    .option('--host <host>', "the server's public name or address (default: a guess from this machine's addresses)")
    .option('--port <port>', "the server's port (default: a random one)")
    .option('--method <cipher>', 'the cipher', DEFAULT_METHOD)
    .addHelpText('after', examples('winnow init --host proxy.example.com'))
    .action(init);
}
