// Sites without root: real links between two engines, with a list in place of each kernel device.
import { readFileSync } from 'node:fs';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { parse } from 'yaml';
import { hasCapability } from '../../src/device/support.ts';
import { openTun } from '../../src/device/tun/device.ts';
import { formatAddress } from '../../src/net/address.ts';
import { ipBytes } from '../../src/net/ip.ts';
import { start } from '../helpers/engine.ts';
import { KEY } from '../helpers/links.ts';
import { seededBytes, udpPeer } from '../helpers/net.ts';
import { keyOf } from '../helpers/shadowsocks.ts';

vi.mock('../../src/device/tun/device.ts', () => ({ openTun: vi.fn() }));
vi.mock('../../src/device/tools.ts', () => ({ runTool: async () => '' }));
const support = vi.hoisted(() => ({ isReal: false }));
vi.mock('../../src/device/support.ts', async (original) => {
  const real = await original();
  return { ...real, requireDevice: (...needs) => support.isReal && real.requireDevice(...needs) };
});

let devices = {};
beforeEach(() => {
  devices = {};
  vi.mocked(openTun).mockImplementation((name) => {
    const device = {
      written: [],
      attach: (handler) => Object.assign(device, { emit: handler.onPacket }),
      configure: async () => {},
      write: (packet) => device.written.push(Buffer.from(packet)) > 0,
      close: () => delete devices[name],
    };
    devices[name] = device;
    return device;
  });
});

const eventually = (assertion) => vi.waitFor(assertion, { timeout: 15_000, interval: 20 });
const messages = ({ log }) => log.lines.map(({ message }) => message).join('\n');
const OTHER = keyOf(KEY.method, 'other');
const HOME = { address: ['10.1.0.1', 'fd00:1::1'], local: ['10.1.0.0/24', 'fd00:1::/64'] };
const OFFICE = { address: ['10.2.0.1', 'fd00:2::1'], local: ['10.2.0.0/24', 'fd00:2::/64'] };

function packet(from, to, length = 100) {
  const bytes = seededBytes(from + to, length);
  const isSix = from.includes(':');
  bytes[0] = isSix ? 0x60 : 0x45;
  bytes.set([...ipBytes(from), ...ipBytes(to)], isSix ? 8 : 12);
  return bytes;
}

const office = (site = {}, listen = '127.0.0.1:0') => ({
  inbounds: {
    ss: {
      type: 'shadowsocks',
      listen,
      keys: [
        { id: 'home', ...KEY },
        { id: 'other', ...OTHER },
      ],
    },
  },
  sites: { home: { key: 'home', device: 'office', ...OFFICE, remote: HOME.local, ...site } },
});

const home = (server, site = {}, outbound = {}) => ({
  outbounds: { office: { type: 'shadowsocks', server, ...KEY, datagramShape: 'constant:500kbit', ...outbound } },
  default: 'block',
  sites: { office: { via: 'office', device: 'home', ...HOME, remote: OFFICE.local, ...site } },
});

async function joined(server, ...options) {
  const client = await start(home(formatAddress(server.address('ss')), ...options));
  await eventually(() => expect(messages(client)).toContain('the sites are joined'));
  return client;
}

test('takes only packets from the stated networks to the offered ones, whatever the peer believes', async () => {
  const server = await start(office());
  const client = await joined(server, {
    local: ['10.1.0.0/16', 'fd00:1::/32'],
    remote: ['10.2.0.0/16', 'fd00:2::/32'],
  });
  const unstated = [
    packet('10.1.1.5', '10.2.0.5'),
    packet('10.1.0.5', '10.2.1.5'),
    packet('fd00:1:1::5', 'fd00:2::5'),
    packet('fd00:1::5', 'fd00:2:1::5'),
  ];
  const good = [packet('10.1.0.5', '10.2.0.5', 3000), packet('fd00:1::5', 'fd00:2::5')];
  const foreign = [packet('::ffff:10.1.0.5', '::ffff:10.2.0.5'), good[0].subarray(0, 19), Buffer.alloc(0)];
  for (const each of [...unstated, ...foreign, ...good]) devices.home.emit(each);
  devices.office.emit(packet('10.2.0.5', '10.1.0.5'));
  await eventually(() => {
    expect(devices.office.written).toEqual(good);
    expect(devices.home.written).toEqual([packet('10.2.0.5', '10.1.0.5')]);
  });
  expect(server.counters.snapshot()['site.refused']).toBe(unstated.length);
  expect(client.counters.snapshot()['site.foreign']).toBe(foreign.length);
  expect(messages(client)).not.toContain('only UDP');
});

/** `rest` is what follows the fixed header, in hex. `unstated` bytes of it lie beyond the length in that header. */
function sent(to, protocol, rest, { fragment = 0, headerWords = 5, unstated = 0 } = {}) {
  const isSix = to.includes(':');
  const fixed = Buffer.alloc(isSix ? 40 : 20);
  const body = Buffer.from(rest.replaceAll(' ', ''), 'hex');
  fixed.set([...ipBytes(isSix ? 'fd00:1::5' : '10.1.0.5'), ...ipBytes(to)], isSix ? 8 : 12);
  fixed[0] = isSix ? 0x60 : 0x40 + headerWords;
  fixed[isSix ? 6 : 9] = protocol;
  fixed.writeUInt16BE((isSix ? 0 : 20) + body.length - unstated, isSix ? 4 : 2);
  if (!isSix) fixed.writeUInt16BE(fragment, 6);
  return Buffer.concat([fixed, body]);
}

test('keeps the other site from control ports, and from no other', async () => {
  const server = await start(office({ local: [...OFFICE.local, '224.0.0.0/24'] }));
  server.protect(0x1234);
  const client = await joined(server, { remote: [...OFFICE.local, '224.0.0.0/24'] });
  const [four, six] = OFFICE.address;
  const [control, other] = ['0400 1234 00000000', '1234 0050 00000000'];
  const toPort = (ports) => [
    sent(four, 6, ports),
    sent(four, 17, ports),
    sent('224.0.0.1', 17, ports),
    sent(four, 6, `01010101 ${ports}`, { headerWords: 6 }),
    sent(four, 17, ports, { fragment: 0x2000 }),
    sent(six, 6, ports),
    sent(six, 0, `2b00 010400000000  3c00 000000000000  1101 010c${'00'.repeat(12)} ${ports}`),
    sent(six, 44, `3cff 0001 00000001  0600 010400000000 ${ports}`),
  ];
  const hidden = [
    sent(four, 6, '0400', { fragment: 0x2000 }),
    sent(six, 44, '3c00 0001 00000001'),
    sent(six, 44, `3c00 0001 00000001  0600 010400000000 ${other}`, { unstated: 8 }),
  ];
  const refused = [...toPort(control), ...hidden];
  const good = [
    ...toPort(other),
    sent('10.2.0.5', 6, control),
    sent('fd00:2::5', 17, control),
    sent(four, 1, control),
    sent(four, 17, control, { fragment: 1 }),
    sent(six, 44, `1100 0008 00000001 ${control}`),
  ];
  for (const each of [...refused, ...good]) devices.home.emit(each);
  await eventually(() => expect(devices.office.written).toEqual(good));
  expect(server.counters.snapshot()['site.refused']).toBe(refused.length);

  client.protect(80);
  const [closed, open] = [sent(four, 6, other), sent(four, 6, control)];
  for (const each of [closed, open]) {
    each.set([...ipBytes(four), ...ipBytes(HOME.address[0])], 12);
    devices.office.emit(each);
  }
  await eventually(() => expect(devices.home.written).toEqual([open]));
});

test('only the named key joins, and a reload changes which', async () => {
  const server = await start(office());
  const stranger = await start(home(formatAddress(server.address('ss')), { device: 'other' }, OTHER));
  await eventually(() => expect(messages(stranger)).toContain('the server has no site for this key'));
  const client = await joined(server);
  const [early, late] = [packet('10.2.0.5', '10.1.0.5'), packet('10.2.0.6', '10.1.0.6')];
  devices.other.emit(packet('10.1.0.5', '10.2.0.5'));
  devices.office.emit(early);
  await eventually(() => expect(devices.home.written).toEqual([early]));

  await server.reload(office({ key: 'other' }));
  devices.home.emit(packet('10.1.0.5', '10.2.0.5'));
  await eventually(() => {
    expect(messages(client)).toContain('the sites are apart');
    expect(messages(stranger)).toContain('the sites are joined');
  });
  devices.office.emit(late);
  await eventually(() => expect(devices.other.written).toEqual([late]));
  expect([devices.home.written, devices.office.written]).toEqual([[early], []]);
});

test('a start that fails leaves no device', async () => {
  await expect(start(office({}, formatAddress(await udpPeer())))).rejects.toThrow('another program uses that port');
  expect(openTun).toHaveBeenCalledWith('office');
  expect(devices).toEqual({});
});

test('says what it lacks', async () => {
  const platform = vi.spyOn(process, 'platform', 'get');
  if (hasCapability('CAP_NET_ADMIN')) platform.mockReturnValue('darwin');
  support.isReal = true;
  onTestFinished(() => {
    support.isReal = false;
    platform.mockRestore();
  });
  await expect(start(office())).rejects.toThrow(/a site needs (Linux|.*root or CAP_NET_ADMIN)/);
});

const twice = (second) => ({ sites: { home: office().sites.home, second: { ...office().sites.home, ...second } } });

test.each([
  ['either "key"', office({ key: undefined })],
  ['either "key"', home('127.0.0.1:1', { key: 'home' })],
  ['needs a datagramShape', home('127.0.0.1:1', {}, { datagramShape: undefined })],
  ['needs a datagramShape', home('127.0.0.1:1', { via: 'direct' })],
  ['routed into itself', home('127.0.0.1:1', { remote: ['127.0.0.0/24'] })],
  ["10.2.0.0/15 overlaps this site's own", office({ remote: ['10.3.4.5/15'] })],
  ['add an IPv6 address', office({ address: ['10.2.0.1'] })],
  ['without a prefix', office({ address: ['10.2.0.1/24'] })],
  ['each needs its own', twice({})],
  ['another "device"', twice({ key: 'other' })],
  ['overlap the networks of the site', twice({ key: 'other', device: 'second' })],
])('an error says: %s', async (message, config) => {
  await expect(start(config)).rejects.toThrow(message);
});

test('the pair of configs in the manual joins', async () => {
  const page = readFileSync(new URL('../../docs/two-sites.md', import.meta.url), 'utf8');
  const [listens, dials] = [...page.matchAll(/```yaml\n(.*?)```/gs)].map(([, text]) =>
    parse(text.replace(/\$\{SITE_KEY\}/, KEY.password)),
  );
  listens.inbounds.ss.listen = '127.0.0.1:0';
  dials.outbounds.office.server = formatAddress((await start(listens)).address('ss'));
  const far = devices['winnow-site'];
  const client = await start(dials);
  await eventually(() => expect(messages(client)).toContain('the sites are joined'));
  devices['winnow-site'].emit(packet('10.1.0.1', '10.2.0.1'));
  await eventually(() => expect(far.written).toHaveLength(1));
});
