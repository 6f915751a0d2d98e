// What people type or paste: links, addresses, units, and command lines' values.
import assert from 'node:assert/strict';
import { isIP } from 'node:net';
import { decodeText } from '../../src/base/text.ts';
import { parseDuration, parseRate, parseSize } from '../../src/base/units.ts';
import { parsePrefix } from '../../src/carriers/ossh/prefix.ts';
import { clientFinder } from '../../src/carriers/websocket/forwarded.ts';
import { readCommandLine } from '../../src/cli/compat/brook/index.ts';
import { readGetopt } from '../../src/cli/compat/flags.ts';
import { flagsOf } from '../../src/cli/compat/libev-flags.ts';
import { expandOutbound } from '../../src/config/links.ts';
import { parseManagerAddress } from '../../src/config/manager-address.ts';
import { formatAddress, parseAddress } from '../../src/net/address.ts';
import { NetworkSet, parseNetwork } from '../../src/net/cidr.ts';
import { canonicalHost, ipBytes, ipFamily } from '../../src/net/ip.ts';
import { parseInviteLink } from '../../src/operator/invites/codes.ts';
import { parsePhone } from '../../src/operator/invites/sms.ts';
import { parsePostgresUrl } from '../../src/operator/store/postgres-url.ts';
import { formatBrookLink, parseBrookLink } from '../../src/protocols/brook/link.ts';
import { readBasic, readResource } from '../../src/protocols/http/codec.ts';
import { formatLink, parseLink } from '../../src/protocols/shadowsocks/link.ts';
import { parseHostKey } from '../../src/protocols/ssh/fingerprint.ts';
import { parseServerUrl } from '../../src/routing/dns/servers.ts';
import { parseRewrite } from '../../src/routing/rewrite.ts';
import { parseDomain } from '../../src/routing/rules/domains.ts';
import { Patterns } from '../../src/routing/rules/patterns.ts';
import { parsePorts } from '../../src/routing/rules/rule.ts';
import { parseShape } from '../../src/shaping/shape.ts';
import { attempt, check, textTarget } from '../target.ts';

const USER = Buffer.from('aes-256-gcm:secret').toString('base64url');
const FINGERPRINT = `SHA256:${'A'.repeat(43)}`;
export const SS_LINKS = [
  `ss://${USER}@a.test:8388/?outline=1&prefix=%16%03%01#name`,
  `ss://2022-blake3-aes-128-gcm:${'A'.repeat(22)}%3D%3D@[::1]:443`,
  `ss://${Buffer.from('aes-256-gcm:secret@a.test:1').toString('base64')}#a%20b`,
  `ss://${USER}@a.test:80/?plugin=obfs-local%3Bobfs%3Dhttp%3Bobfs-host%3Db.test`,
  'ss://aes-128-gcm:secret@a.test:443/?plugin=v2ray-plugin;tls;host=b.test;path=/a;mux=0&shape=pad',
];
const BROOK_LINKS = [
  'brook://server?password=secret&server=a.test%3A9999&udpovertcp=true&name=a',
  'brook://wssserver?password=secret&wssserver=wss://a.test:443/ws&address=127.0.0.1:443&fragment=1:2:3:4&insecure=true',
  'brook://quicserver?password=secret&quicserver=quic://a.test:443&withoutBrookProtocol=true',
];

/** What is written of an accepted text has to read the same. */
const roundTrip =
  (parse, format, more = (_text) => {}) =>
  (text) => {
    const value = parse(text);
    assert.deepEqual(
      attempt(() => parse(format(value))),
      { value },
    );
    more(text);
    return value;
  };

function finite(parse) {
  return (text) => {
    const value = parse(text);
    check(Number.isFinite(value) && value >= 0);
    return value;
  };
}

function readIp(text) {
  // Node.js also takes a zone.
  if (!text.includes('%')) assert.equal(ipFamily(text), isIP(text));
  const bytes = ipBytes(text);
  if (bytes) assert.deepEqual(ipBytes(canonicalHost(text)).subarray(-4), bytes.subarray(-4));
  return bytes;
}

function readNetwork(text) {
  const set = new NetworkSet([parseNetwork(text)]);
  const [host, prefix = 128] = text.trim().split('/');
  // A mapped address is looked up as IPv4, which a wider IPv6 network does not hold.
  if (prefix >= 96 || ipFamily(host) === ipFamily(canonicalHost(host))) check(set.has(host));
  return set;
}

function readPattern(text) {
  const patterns = new Patterns();
  patterns.add(text);
  return patterns.has('www.a.test');
}

const findClient = clientFinder(['127.0.0.1', '10.0.0.0/8']);
function readForwarded(text) {
  const client = findClient('127.0.0.1', [['X-Forwarded-For', text]]);
  check(isIP(client));
  return client === '127.0.0.1' ? undefined : client;
}

export const textTargets = [
  textTarget('link-shadowsocks', SS_LINKS, roundTrip(parseLink, formatLink, expandOutbound)),
  textTarget('link-brook', BROOK_LINKS, roundTrip(parseBrookLink, formatBrookLink, expandOutbound)),
  textTarget('link-ssh', [`ssh://a:b@a.test:22?hostKey=${FINGERPRINT}&keyword=c&prefix=GET%20#name`], expandOutbound),
  textTarget(
    'link-proxy',
    ['socks5://a:b%40@a.test:1080', 'https://[::1]:8443/#name', 'ssconf://a.test/key#name'],
    expandOutbound,
  ),
  textTarget('link-invite', [`https://a.test:8443/invite#code=12345678&pin=a%2Bb`], parseInviteLink),
  textTarget(
    'text-address',
    ['a.test:80', '[::ffff:1.2.3.4]:1', '127.0.0.1:65535'],
    roundTrip(parseAddress, formatAddress),
  ),
  textTarget('flags-libev', ['-s a.test -p8388 -uv --plugin=a --fast-open -k secret'], (text) =>
    readGetopt(text.split(' '), flagsOf('server')),
  ),
  textTarget('flags-brook', ['--log=console server -l :9999 --password secret'], (text) =>
    readCommandLine(text.split(' ')),
  ),
  textTarget('text-ip', ['10.0.0.1', '::', 'fd00::1:2', '1:2:3:4:5:6:7:8', '::ffff:1.2.3.4'], readIp),
  textTarget('text-network', ['10.0.0.0/8', 'fc00::/7', '::ffff:10.0.0.0/104', '1:2:3:4:5:6:7::/127'], readNetwork),
  textTarget('text-duration', ['1.5 h', '500 ms', '30 d'], finite(parseDuration)),
  textTarget('text-size', ['1.5 GiB', '500 kB', '10'], finite(parseSize)),
  textTarget('text-rate', ['16 mbit', '2.5 MB/s'], finite(parseRate)),
  textTarget('text-shape', ['pad', 'constant:4mbit', 'constant:1mbit/8mbit', 'adaptive'], parseShape),
  textTarget('text-ports', ['80', '1000-2000'], parsePorts),
  textTarget('text-domain', ['a.test', '*.b.a.test', 'bücher.test.'], parseDomain),
  textTarget('text-pattern', ['(^|\\.)a\\.test$', '^www\\.[a-z]{1,3}\\.'], readPattern),
  textTarget('text-rewrite', ['a.test:80', ':443', '[::1]:53'], parseRewrite),
  textTarget('text-name-server', ['127.0.0.1', 'tls://a.test:853', 'https://a.test/dns-query'], parseServerUrl),
  textTarget('text-manager-address', ['127.0.0.1:6001', '/run/manager.sock'], parseManagerAddress),
  textTarget('text-postgres-url', ['postgres://a:b%40@a.test:5432/c?sslmode=verify-full'], parsePostgresUrl),
  textTarget('text-phone', ['+1 (202) 555-0100'], parsePhone),
  textTarget('text-host-key', [FINGERPRINT, `ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAI${'A'.repeat(43)} a`], parseHostKey),
  textTarget('text-ossh-prefix', ['GET / HTTP/1.1\r\n'], parsePrefix),
  textTarget('text-http-url', ['http://a.test:81/b?c', 'http://[::1]'], readResource),
  textTarget('text-http-login', ['Basic YTpi', 'basic  YWJjOmRlZg=='], readBasic),
  textTarget('text-forwarded', ['1.2.3.4, 10.0.0.1:80', 'for="[fd00::1]:80";proto=https'], readForwarded),
  {
    name: 'text-encoding',
    seeds: ['utf8', 'utf16le'].map((encoding) => Buffer.from('\ufeffa: é😀\r\n', encoding)),
    run: (input) => decodeText(input, 'file'),
  },
];
