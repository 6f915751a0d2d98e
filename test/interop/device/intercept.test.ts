// Interception behind a redirect inbound, where the name comes from a fake address or from the first bytes.
import { expect, onTestFinished, test } from 'vitest';
import { authority } from '../../helpers/intercept.ts';
import { ADDRESS, startLab, TARGET_NAME } from '../../helpers/lab.ts';
import { findProgram } from '../../peers/process.ts';

const KEY = { method: 'aes-256-gcm', password: 'a password for the lab' };
const SCRIPT = `export const wantsResponseBody = () => true;
export const onResponse = ({ body }, { url }) => ({ body: url + ' was asked by ' + winnow.text(body) });`;
const FIREWALL = `table ip lab {
  chain pre { type nat hook prerouting priority dstnat; iifname lan0 tcp dport { 80, 443 } redirect to :1100; }
}`;

test('curl on the LAN host is intercepted, and the target is reached through the server', async () => {
  const [lab, ca] = await Promise.all([startLab(), authority()]);
  onTestFinished(lab.close);
  const router = ADDRESS.routerLan.ipv4;
  const serverFile = lab.file('server.json', { server: ADDRESS.server.ipv4, server_port: 8388, ...KEY });
  const config = lab.file('client.json', {
    inbounds: {
      names: { type: 'dns', listen: `${router}:53`, servers: [`tcp://${ADDRESS.target.ipv4}`], fake: true },
      lan: { type: 'redirect', listen: `${router}:1100`, sniff: { timeout: '300s', otherPorts: '300s' } },
    },
    outbounds: { server: { type: 'shadowsocks', server: `${ADDRESS.server.ipv4}:8388`, ...KEY } },
    default: 'server',
    scripts: [lab.file('script.js', SCRIPT)],
    intercept: { hosts: [TARGET_NAME], authority: ca.folder, upstreamCa: lab.cert },
  });
  const client = lab.winnow('router', ['run', config, '--data', `${lab.folder}/data`]);
  await lab.listening('server', lab.spawn('server', [findProgram('ss-server'), '-c', serverFile]), 8388);
  await lab.sh('router', 'nft -f -', { input: `${FIREWALL}\n` });
  await client.until(() => client.stderr.includes('running'));

  async function visit(url, address, trusted) {
    const { hostname, protocol } = new URL(url);
    const resolve = `${hostname}:${protocol === 'https:' ? 443 : 80}:${address}`;
    return lab.sh('lan', `curl -qsS --noproxy '*' -m30 --cacert ${trusted} --resolve ${resolve} ${url}`);
  }
  const fakeOf = async (name) => (await lab.sh('lan', `dig +short +time=15 @${router} ${name}`)).trim();
  const fake = await fakeOf(TARGET_NAME);
  expect(fake).toMatch(/^198\.19\./);
  for (const url of [`https://${TARGET_NAME}/`, `http://${TARGET_NAME}/`]) {
    for (const address of [fake, ADDRESS.target.ipv4]) {
      expect(await visit(url, address, ca.cert)).toBe(`${url} was asked by ${ADDRESS.serverOut.ipv4}`);
    }
  }
  const other = `other.${TARGET_NAME}`;
  expect(await visit(`https://${other}/`, ADDRESS.target.ipv4, lab.cert)).toBe(ADDRESS.serverOut.ipv4);
});
