import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { seededBytes, tcpEcho, tempFolder } from '../../helpers/net.ts';
import { authority } from '../../helpers/socks.ts';
import { OSSH, startHidingTunnel, startRevealingTunnel, startSshClient, startSshServer } from '../../helpers/ssh.ts';
import { findProgram, nextAddress, run, startListener } from '../../peers/process.ts';
import { expectHalfClose, expectSameBytes, expectStreams, running, tcpTap } from '../helpers.ts';

async function newKey(...flags) {
  const path = join(tempFolder(), 'key');
  await run(findProgram('ssh-keygen'), ['-q', '-f', path, '-N', '', '-t', 'ed25519', ...flags]);
  const { stdout } = await run(findProgram('ssh-keygen'), ['-lf', `${path}.pub`]);
  return { path, line: readFileSync(`${path}.pub`, 'utf8'), fingerprint: stdout.split(' ')[1] };
}

/** As `nobody` in a user namespace, where it needs no account or folder of its own. */
function startSshd(hostKeys, userKey) {
  const address = nextAddress();
  const prepare = (folder) => {
    const config = [
      `ListenAddress ${authority(address)}`,
      ...hostKeys.map(({ path }) => `HostKey ${path}`),
      `AuthorizedKeysFile ${userKey.path}.pub`,
      'StrictModes no',
      'PidFile none',
      'RekeyLimit 1M',
    ];
    writeFileSync(join(folder, 'config'), `${config.join('\n')}\n`);
    return ['--map-user=65534', findProgram('sshd'), '-D', '-e', '-f', join(folder, 'config')];
  };
  return running(startListener('unshare', address, prepare, ['tcp']));
}

async function ssh({ host, port }, { user, userKey, hostKey }, flags, input = '', command = []) {
  const knownHosts = join(tempFolder(), 'known_hosts');
  writeFileSync(knownHosts, `[${host}]:${port} ${hostKey.line}`);
  const options = [
    'BatchMode=yes',
    'IdentitiesOnly=yes',
    'IdentityAgent=none',
    'ExitOnForwardFailure=yes',
    `UserKnownHostsFile=${knownHosts}`,
  ];
  const login = ['-F', 'none', '-i', userKey.path, '-p', String(port), ...options.map((option) => `-o${option}`)];
  const child = spawn(findProgram('ssh'), [...login, ...flags, `${user}@${host}`, ...command]);
  onTestFinished(() => void child.kill());
  child.stdin.on('error', () => {}).end(input);
  const [out, errors, [status]] = await Promise.all([
    child.stdout.toArray(),
    child.stderr.toArray(),
    once(child, 'close'),
  ]);
  return { status, out: Buffer.concat(out), errors: errors.join('') };
}

async function expectForwarding(address, login) {
  const bytes = seededBytes('openssh', 3_000_000);
  const { status, out, errors } = await ssh(
    address,
    login,
    ['-oRekeyLimit=1M', '-W', authority(await tcpEcho())],
    bytes,
  );
  expect(status, errors).toBe(0);
  expectSameBytes(out, bytes);
}

test('ssh forwards through our inbound, bare and obfuscated, and gets nothing else', async () => {
  const [userKey, hostKey] = [await newKey('-t', 'rsa', '-b', '2048'), await newKey()];
  const login = { user: 'ann', userKey, hostKey };
  const inbound = { users: [{ name: 'ann', publicKey: userKey.line }], hostKey: hostKey.path };
  const { address } = await startSshServer(inbound);
  await expectForwarding(address, login);
  expect((await ssh(address, login, [], '', ['true'])).errors).toContain('administratively prohibited');
  expect((await ssh(address, login, ['-N', '-R', '0:127.0.0.1:1'])).errors).toContain('remote port forwarding failed');

  const hidden = await startSshServer({ ...inbound, carriers: [OSSH] });
  await expectForwarding(await startHidingTunnel(hidden.address), login);
});

test('ssh reaches sshd through two tunnels, and no SSH shows between them', async () => {
  const [userKey, hostKey] = [await newKey(), await newKey()];
  const tap = await tcpTap(await startRevealingTunnel(await startSshd([hostKey], userKey)));
  await expectForwarding(await startHidingTunnel(tap, { ...OSSH, prefix: 'POST / ' }), {
    user: 'nobody',
    userKey,
    hostKey,
  });
  for (const segments of Object.values(tap.segments)) {
    for (const text of ['SSH-2.0', 'curve25519', 'ssh-ed25519'])
      expect(Buffer.concat(segments).includes(text)).toBe(false);
  }
});

test('our outbound forwards through sshd, bare and obfuscated', async () => {
  const [userKey, hostKey, ecdsaKey] = [
    await newKey('-N', 'open sesame', '-a', '1'),
    await newKey(),
    await newKey('-t', 'ecdsa'),
  ];
  const sshd = await startSshd([hostKey, ecdsaKey], userKey);
  const login = { type: 'ssh', username: 'nobody', privateKey: userKey.path, passphrase: 'open sesame' };
  for (const way of [
    { server: authority(sshd), hostKey: ecdsaKey.line },
    { server: authority(await startRevealingTunnel(sshd)), hostKey: hostKey.fingerprint, carriers: [OSSH] },
  ]) {
    const { proxy } = await startSshClient({ ...login, ...way });
    await expectStreams(proxy, [1, 3_000_000]);
    await expectHalfClose(proxy);
  }
});
