import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import packet from 'dns-packet';
import { Counters } from '../../src/base/counters.ts';
import { Parts } from '../../src/engine/parts.ts';
import { buildScripts } from '../../src/engine/scripts.ts';
import { memoryLog, tempFolder, udpPeer } from './net.ts';
import { CONNECT, socks5Ask } from './socks.ts';

export const CALLER = { inbound: 'proxy', origin: { source: { host: '127.0.0.1', port: 1 } } };

/** The paths of 0.js, 1.js and so on. */
export function scriptFiles(...sources) {
  const folder = tempFolder();
  return sources.map((source, index) => {
    writeFileSync(join(folder, `${index}.js`), source);
    return join(folder, `${index}.js`);
  });
}

/** The hooks of these modules, outside an engine. */
export async function hooksOf(...sources) {
  const log = memoryLog();
  const { scripts } = await buildScripts({ scripts: scriptFiles(...sources) }, new Parts(log, new Counters()));
  return Object.assign(scripts, { log });
}

/** The SOCKS reply code: 0 for success, 2 for a refusal. */
export const codeFor = async (proxy, target) => (await socks5Ask(proxy, CONNECT, target)).reply.code;

/** The response code and the addresses. */
export async function lookUp(server, name, type = 'A') {
  const peer = await udpPeer();
  peer.send(packet.encode({ id: 1, questions: [{ name, type }] }), server);
  const { rcode, answers } = packet.decode((await peer.next()).bytes);
  return [rcode, ...answers.map(({ data }) => data)];
}
