// A slow path inside the benchmark's namespace. Whatever is sent to MIRROR crosses a delay line to a second namespace,
// which swaps its addresses and sends it back. So both ends run here, and only their own connection is delayed.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readlinkSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { findProgram, requireNamespace, run, TARGET } from '../../test/peers/process.ts';

const MIRROR = '203.0.113.2';
const [NEAR_MAC, FAR_MAC] = ['02:00:00:00:00:01', '02:00:00:00:00:02'];
/** A packet crosses the line twice each way. */
const CROSSINGS = 4;

export const LOOPBACK = { name: 'loopback', host: '127.0.0.1', listen: '127.0.0.1', stop() {} };

async function until(what, holds) {
  for (let tries = 0; !(await holds()); tries++) {
    if (tries === 250) throw new Error(`${what} did not start`);
    await sleep(20);
  }
}

/** Servers listen on `listen`, and clients dial `host`. `lossPercent` applies to each direction. */
export async function startSlowPath({ roundTripMs, lossPercent }) {
  requireNamespace();
  for (const program of ['vde_switch', 'wirefilter', 'nft']) {
    try {
      findProgram(program);
    } catch {
      throw new Error(`${program} is missing: install vde-switch, vde-wirefilter and nftables`);
    }
  }
  const folder = mkdtempSync(join(tmpdir(), 'winnow-path-'));
  const children = [];
  function start(...command) {
    // Both vde programs end when their standard input does.
    const child = spawn('setpriv', ['--pdeathsig', 'KILL', ...command], { stdio: ['pipe', 'ignore', 'ignore'] });
    children.push({ child, closed: once(child, 'close') });
    return child;
  }
  const shell = (script, ...before) => run('env', [...before, 'sh', '-ec', script]);
  const quiet = (name, mac) => `
    ip tuntap add ${name} mode tap
    ip link set ${name} address ${mac} addrgenmode none txqueuelen 10000`;

  await shell(`${quiet('near', NEAR_MAC)}\n${quiet('far', FAR_MAC)}`);
  const hub = join(folder, 'hub');
  start('vde_switch', '--hub', '--tap', 'near', '--sock', hub);
  await until('vde_switch', () => existsSync(join(hub, 'ctl')));
  start('wirefilter', '-v', `${hub}:tap://far`, '-d', String(roundTripMs / CROSSINGS));
  await shell('ip link set near up; ip link set far up');
  await until('wirefilter', async () => (await shell('ip link show far')).stdout.includes('LOWER_UP'));
  const { pid } = start('unshare', '--net', 'cat');
  await until('unshare', () => readlinkSync(`/proc/${pid}/ns/net`) !== readlinkSync('/proc/self/ns/net'));

  await shell(`
    ip link set far netns ${pid}
    ip route add ${MIRROR} dev near src ${TARGET.ipv4}
    ip neighbour add ${MIRROR} lladdr ${FAR_MAC} dev near`);
  await shell(
    `
    ip link set lo up
    ip link set far up
    sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.far.send_redirects=0
    ip route add default dev far
    ip neighbour add ${TARGET.ipv4} lladdr ${NEAR_MAC} dev far
    nft 'add table ip path; add chain ip path mirror { type filter hook prerouting priority raw; }'
    ${lossPercent > 0 ? `nft 'add rule ip path mirror numgen random mod 100 < ${lossPercent} drop'` : ''}
    nft 'add rule ip path mirror ip saddr set ${MIRROR} ip daddr set ${TARGET.ipv4}'`,
    ...['nsenter', '--target', String(pid), '--net'],
  );

  async function stop() {
    for (const { child } of children) child.kill('SIGKILL');
    await Promise.all(children.map(({ closed }) => closed));
    await shell('ip link delete near');
    rmSync(folder, { recursive: true, force: true });
  }
  return { name: `${roundTripMs} ms, ${lossPercent}% loss`, host: MIRROR, listen: TARGET.ipv4, stop };
}
