// Brook's commands: the flags of each, and the inbounds and the server that they describe.
import { resolve } from 'node:path';
import { UsageError } from '../../../base/errors.ts';
import type { ServerCarrierOptions } from '../../../carriers/schemas.ts';
import { outboundFromBrookLink } from '../../../config/brook-link.ts';
import { parseAddress } from '../../../net/address.ts';
import { type BrookKind, DEFAULT_PATH, parseBrookLink, parseBrookServer } from '../../../protocols/brook/link.ts';
import { from } from '../../input.ts';
import type { Draft } from './draft.ts';
import { BLOCK_FLAGS, type BrookFlag, flag, unused } from './flags.ts';

export interface BrookCommand {
  readonly summary: string;
  readonly example: string;
  readonly flags: readonly BrookFlag[];
  /** Whether it remembers nonces across a restart. */
  readonly hasState?: boolean;
  describe(draft: Draft): void;
}

const LISTEN = flag('listen l', 'host:port', 'where to listen');
const PASSWORD = flag('password p', 'password', 'the password');
const PATH = flag('path', 'path', `the path of the WebSocket (default: ${DEFAULT_PATH})`);
const UNSEALED = flag('withoutBrookProtocol', '', 'no encryption of its own: safe only inside TLS or QUIC');
const LINK = flag('link', 'link', 'a brook:// link, in place of the server and the password');
const SERVER = flag('server s', 'server', 'host:port, or a ws://, wss:// or quic:// URL with its port');
const UDP_HOST = flag('socks5ServerIP', 'address', 'where SOCKS5 clients are told to send datagrams');
const TCP_TIMEOUT = flag('tcpTimeout', 'seconds', 'how long a connection may be silent (default: for ever)');
const TIMEOUTS = [TCP_TIMEOUT, flag('udpTimeout', 'seconds', 'how long a silent UDP flow lives (default: 60)')];
const CERTIFIED = [
  flag('domainaddress', 'name:port', "the server's name, and the port to listen on"),
  flag('cert', 'file', "its certificate (default: one from Let's Encrypt, which needs port 80)"),
  flag('certkey', 'file', 'its private key'),
];
const RELAY = [flag('from f l', 'host:port', 'where to listen'), flag('to t', 'host:port', 'the target'), ...TIMEOUTS];
const DNS = [
  LISTEN,
  flag('dns', 'host:port or URL', 'the name server to ask (default: 8.8.8.8:53)'),
  flag('blockDomainList', 'file or URL', 'answer that these domains do not exist'),
  flag('disableA', '', 'answer that there is no A record'),
  flag('disableAAAA', '', 'answer that there is no AAAA record'),
  ...TIMEOUTS,
];
const LOOPBACK = ['127.0.0.0/8', '::1/128'];

function serverCarriers(kind: BrookKind, { given }: Draft): ServerCarrierOptions[] | undefined {
  if (kind === 'server') return undefined;
  const trustedProxies = given.isOn('xForwardedFor') ? LOOPBACK : undefined;
  if (trustedProxies) given.notes.push('--xForwardedFor believes only a proxy on this machine');
  const websocket = { type: 'websocket', path: given.text('path') ?? DEFAULT_PATH, raw: true, trustedProxies } as const;
  if (kind === 'wsserver') return [websocket];
  const certificate =
    given.text('cert') || given.text('certkey')
      ? { cert: resolve(given.required('cert')), key: resolve(given.required('certkey')) }
      : { acme: { hosts: [given.parsed('domainaddress', parseAddress).host] } };
  if (kind === 'quicserver') return [{ type: 'quic', alpn: ['h3'], ...certificate }];
  return [{ type: 'tls', alpn: ['http/1.1'], ...certificate }, websocket];
}

function server(kind: BrookKind, summary: string, example: string, flags: BrookFlag[]): BrookCommand {
  const place = flags.includes(LISTEN) ? 'listen' : 'domainaddress';
  return {
    summary,
    example,
    flags: [...flags, PASSWORD, ...TIMEOUTS, ...BLOCK_FLAGS],
    hasState: true,
    describe(draft) {
      const { given } = draft;
      given.notes.push('as with Brook, clients may reach loopback and private networks: block those with a list');
      draft.listen(kind, place, {
        type: 'brook',
        listen: place === 'listen' ? given.required(place) : `:${given.parsed(place, parseAddress).port}`,
        allowPrivate: true,
        keys: [{ id: 'brook', password: given.required('password') }],
        withoutBrookProtocol: given.isOn('withoutBrookProtocol'),
        ...draft.hkdfInfos(),
        carriers: serverCarriers(kind, draft),
      });
    },
  };
}

/** `name` is the flag of the server, if the command has one. */
function useServer(draft: Draft, name?: string): void {
  const { given } = draft;
  const source = name === undefined || given.text('link') ? 'link' : name;
  const text = given.required(source);
  const password = source === 'link' ? undefined : given.required('password');
  const outbound = from(`--${source}`, () => {
    const link = source === 'link' ? parseBrookLink(text) : { server: text, password };
    const { kind } = parseBrookServer(link.server);
    // Otherwise a forgotten scheme would leave TLS out in silence.
    if (source !== 'link' && source !== 'server' && kind !== source) {
      throw new UsageError(`write ${source.replace('server', '')}://host:port`);
    }
    return outboundFromBrookLink({ ...draft.hkdfInfos(), ...link });
  });
  draft.leaveBy(source, outbound);
}

function client(summary: string, example: string, own: BrookFlag[]): BrookCommand {
  const serverFlag = own.find(({ names }) => names.includes('-s'))?.names[0]?.slice(1);
  return {
    summary,
    example,
    flags: [
      ...own,
      flag('socks5', 'host:port', 'where to listen for SOCKS5 (default: 127.0.0.1:1080)'),
      UDP_HOST,
      flag('http', 'host:port', 'where to listen as an HTTP proxy'),
      ...TIMEOUTS,
    ],
    describe(draft) {
      const { given } = draft;
      useServer(draft, serverFlag);
      const [listen, udpHost] = [given.text('socks5') ?? '127.0.0.1:1080', given.text('socks5ServerIP')];
      draft.listen('socks5', 'socks5', { type: 'proxy', listen, protocols: ['socks5'], udpHost });
      const http = given.text('http');
      if (http) draft.listen('http', 'http', { type: 'proxy', listen: http, protocols: ['http'] });
    },
  };
}

function relay(draft: Draft): void {
  const { given } = draft;
  given.parsed('to', parseAddress);
  draft.listen('relay', 'from', { type: 'tunnel', listen: given.required('from'), target: given.required('to') });
}

function dnsServer(draft: Draft): void {
  const { given } = draft;
  const blocked = draft.lists('blockDomainList');
  const bypassed = draft.lists('bypassDomainList', given.all('bypassDomainList').slice(-1));
  const bypass = (): string => draft.nameServer('dnsForBypass', '223.5.5.5:53');
  draft.listen('dns', 'listen', {
    type: 'dns',
    listen: given.required('listen'),
    servers: [draft.nameServer('dns', '8.8.8.8:53')],
    rules: [
      ...(blocked.length > 0 ? [{ list: blocked, block: true as const }] : []),
      ...(bypassed.length > 0 ? [{ list: bypassed, servers: [{ url: bypass(), via: draft.ground }] }] : []),
    ],
    drop: (['A', 'AAAA'] as const).filter((type) => given.isOn(`disable${type}`)),
  });
}

const overBrook =
  (describe: (draft: Draft) => void) =>
  (draft: Draft): void => {
    useServer(draft, 'server');
    describe(draft);
  };

export const COMMANDS: Record<string, BrookCommand> = {
  server: server('server', 'run a server on TCP and UDP', '-l :9999 -p PASSWORD', [LISTEN]),
  wsserver: server('wsserver', 'run a server behind a WebSocket handshake', '-l :80 -p PASSWORD', [
    LISTEN,
    PATH,
    UNSEALED,
    flag('xForwardedFor', '', "take the client's address from a proxy on this machine"),
  ]),
  wssserver: server('wssserver', 'the same inside TLS', '--domainaddress example.com:443 -p PASSWORD', [
    ...CERTIFIED,
    PATH,
    UNSEALED,
  ]),
  quicserver: server('quicserver', 'run a server inside QUIC', '--domainaddress example.com:443 -p PASSWORD', [
    ...CERTIFIED,
    UNSEALED,
  ]),
  client: client('run a local proxy for a server', '-s 192.0.2.1:9999 -p PASSWORD', [SERVER, PASSWORD, LINK]),
  wsclient: client('the same for a wsserver', '-s ws://192.0.2.1:80 -p PASSWORD', [
    flag('wsserver s', 'URL', 'ws://host:port, and a path unless that is /ws'),
    PASSWORD,
    LINK,
  ]),
  wssclient: client('the same for a wssserver', '-s wss://example.com:443 -p PASSWORD', [
    flag('wssserver s', 'URL', 'wss://host:port, and a path unless that is /ws'),
    PASSWORD,
    LINK,
  ]),
  quicclient: client('the same for a quicserver', "--link 'brook://…'", [
    flag('quicserver s', 'URL', 'quic://host:port'),
    PASSWORD,
    LINK,
  ]),
  connect: client('the same for any link', "--link 'brook://…'", [flag('link l', 'link', 'a brook:// link')]),
  relay: { summary: 'forward a port', example: '-f :9999 -t 192.0.2.1:9999', flags: RELAY, describe: relay },
  relayoverbrook: {
    summary: 'forward a port through a server',
    example: "--link 'brook://…' -f 127.0.0.1:5353 -t 192.0.2.53:53",
    flags: [SERVER, PASSWORD, LINK, ...RELAY],
    describe: overBrook(relay),
  },
  dnsserver: { summary: 'answer DNS queries', example: '-l 127.0.0.1:53', flags: DNS, describe: dnsServer },
  dnsserveroverbrook: {
    summary: 'answer DNS queries through a server',
    example: "--link 'brook://…' -l 127.0.0.1:53",
    flags: [
      SERVER,
      PASSWORD,
      LINK,
      ...DNS,
      flag('bypassDomainList', 'file or URL', 'ask about these domains without the server'),
      flag('dnsForBypass', 'host:port or URL', 'the name server for those (default: 223.5.5.5:53)'),
    ],
    describe: overBrook(dnsServer),
  },
  socks5: {
    summary: 'run a SOCKS5 server',
    example: '-l 127.0.0.1:1080',
    flags: [
      LISTEN,
      UDP_HOST,
      flag('username', 'name', 'the user name to ask for'),
      flag('password', 'password', 'the password to ask for'),
      unused('limitUDP', '', "only an association's own client can ever send datagrams"),
      ...TIMEOUTS,
    ],
    describe(draft) {
      const { given } = draft;
      const hasLogin = given.text('username') ?? given.text('password');
      draft.listen('socks5', 'listen', {
        type: 'proxy',
        listen: given.required('listen'),
        protocols: ['socks5'],
        udpHost: given.text('socks5ServerIP'),
        users: hasLogin ? [{ name: given.required('username'), password: given.required('password') }] : undefined,
      });
    },
  },
  socks5tohttp: {
    summary: 'run an HTTP proxy that goes through a SOCKS5 one',
    example: '-s 127.0.0.1:1080 -l 127.0.0.1:8010',
    flags: [
      flag('socks5 s', 'host:port', 'the SOCKS5 proxy'),
      flag('socks5username', 'name', 'its user name'),
      flag('socks5password', 'password', 'its password'),
      LISTEN,
      TCP_TIMEOUT,
    ],
    describe(draft) {
      const { given } = draft;
      const login = { username: given.text('socks5username'), password: given.text('socks5password') };
      draft.leaveBy('socks5', { type: 'socks5', server: given.required('socks5'), ...login });
      draft.listen('http', 'listen', { type: 'proxy', listen: given.required('listen'), protocols: ['http'] });
    },
  },
};
