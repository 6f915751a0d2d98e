// What needs no privilege. Real packets are in test/interop/device/.
import { describe, expect, test } from 'vitest';
import { WINNOW, winnow } from '../helpers/cli.ts';
import { fileWith, refusalOf, translated } from '../helpers/dialects.ts';

const SERVER = { server: '127.0.0.1', server_port: 8388, password: 'hunter2', method: 'aes-256-gcm' };
const CLIENT = { ...SERVER, local_port: 1100 };
const listen = '127.0.0.1:1100';

describe("other tools' files", () => {
  test.each([
    [{}, [{ type: 'redirect', listen }]],
    [
      { mode: 'tcp_and_udp' },
      [
        { type: 'redirect', listen },
        { type: 'tproxy', listen, network: 'udp' },
      ],
    ],
    [{ mode: 'udp_only' }, [{ type: 'tproxy', listen, network: 'udp' }]],
    [{ tcp_tproxy: true }, [{ type: 'tproxy', listen, network: 'tcp' }]],
  ])('ss-redir with %j', async (settings, inbounds) => {
    const { config } = await translated({ ...CLIENT, ...settings }, { role: 'redir' });
    expect(Object.values(config.inbounds)).toEqual(inbounds);
    expect(config.default).toBe('server');
    expect(config.udp?.timeout).toBe('mode' in settings ? '600s' : undefined);
  });

  test('tcp_tproxy shows that a file is for ss-redir', async () => {
    expect((await translated({ ...CLIENT, tcp_tproxy: true })).readAs).toContain(
      'as ss-redir, since it has tcp_tproxy',
    );
  });

  test.each([
    [{}, ['redirect']],
    [{ mode: 'tcp_and_udp', udp_redir: 'tproxy' }, ['redirect', 'tproxy']],
    [{ mode: 'tcp_and_udp', tcp_redir: 'tproxy' }, ['tproxy']],
  ])("rust's redir with %j", async (local, types) => {
    const locals = [{ protocol: 'redir', local_port: 1100, ...local }];
    const { config } = await translated({ servers: [SERVER], locals });
    expect(Object.values(config.inbounds)).toMatchObject(types.map((type) => ({ type, listen })));
    expect(config.outbounds[config.default].type).toBe('shadowsocks');
  });

  test('ss_redir sections that share a port spread over their servers', async () => {
    const sections = ['a', 'b'].map(
      (name) => `
        config server ${name}; option server ${name}.test; option server_port 1; option password hunter2
        config ss_redir to_${name}; option server ${name}; option local_port 1100
        option mode tcp_and_udp; option reuse_port 1`,
    );
    const { config } = await translated(sections.join(''));
    expect(config.inbounds).toEqual({
      to_a: { type: 'redirect', listen: '0.0.0.0:1100' },
      'to_a-udp': { type: 'tproxy', listen: '0.0.0.0:1100', network: 'udp' },
    });
    expect(config.outbounds[config.default]).toEqual({ type: 'random', of: ['a', 'b'] });
  });
});

test.each([
  [{ inbounds: { in: { type: 'redirect', listen, carriers: [{ type: 'websocket', path: '/' }] } } }, 'in no carrier'],
  [{ inbounds: { in: { type: 'tproxy', listen } }, user: 'nobody' }, 'no UDP reply after the change of user'],
])('refusal %#', async (config, message) => expect(await refusalOf(config)).toContain(message));

test('without the native core and the privilege, it names both', async () => {
  const dropped = process.getuid() === 0 ? ['setpriv', '--bounding-set', '-net_admin', '--inh-caps', '-net_admin'] : [];
  const options = { command: [...dropped, ...WINNOW], env: { WINNOW_DATA_PATH: 'portable' } };
  const { status, stderr } = await winnow(['ss-redir', '-c', fileWith(SERVER), '-l', '0', '-T'], options);
  expect(status).toBe(1);
  expect(stderr).toContain(
    'a tproxy inbound needs the native core (WINNOW_DATA_PATH asks for it), and root or CAP_NET_ADMIN',
  );
});
