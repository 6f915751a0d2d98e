import type { Role } from '../../config/dialects/dialect.ts';
import type { LibevSettings } from '../../config/dialects/shadowsocks/libev-settings.ts';
import type { Flag } from './flags.ts';

export interface LibevFlag extends Flag {
  /** The key of the config file that it overrides. */
  readonly key?: keyof LibevSettings;
  /** For a switch that stands for one of the key's values. */
  readonly sets?: string;
  /** Why it has no effect, where the config's own warning would not say so. */
  readonly unused?: string;
  /** Default: all. */
  readonly roles?: readonly Role[];
}

const SERVERS = ['server', 'manager'] as const;
const CLIENTS = ['local', 'tunnel', 'redir'] as const;
const MANAGER = ['manager'] as const;
const ONE_PORT = ['server', ...CLIENTS] as const;
const NO_EFFECT = 'has no effect';

const flag = (spelling: string, help: string, rest: Partial<LibevFlag> = {}): LibevFlag => {
  const [names = '', value] = spelling.split(' ');
  return { names: names.split(','), value, help, ...rest };
};

export const CONFIG = flag('-c file', 'a config file, which the other flags override');
export const PID_FILE = flag('-f file', 'detach once every port listens, and write the process id there');
export const HELP = flag('-h,--help', 'print this help');
export const SOURCE = flag('-b address', 'the source of outgoing connections; once for each family', {
  roles: SERVERS,
});

const FLAGS: readonly LibevFlag[] = [
  CONFIG,
  flag('-s host', 'where to listen; may be repeated (default: 0.0.0.0)', { key: 'server', roles: SERVERS }),
  flag('-s host', 'the server; may be repeated', { key: 'server', roles: CLIENTS }),
  flag('-p port', "the server's port", { key: 'server_port', roles: ONE_PORT }),
  flag('-l port', 'the port to listen on', { key: 'local_port', roles: CLIENTS }),
  flag('-b address', 'the address to listen on (default: 127.0.0.1)', { key: 'local_address', roles: CLIENTS }),
  SOURCE,
  flag('-L host:port', 'where the port leads', { key: 'tunnel_address', roles: ['tunnel'] }),
  flag('-k,--password password', 'other users can see it here: prefer -c', { key: 'password', roles: ONE_PORT }),
  flag('--key base64', 'the master key, in place of a password', { key: 'key', roles: ONE_PORT }),
  flag('-m method', 'the cipher (default: chacha20-ietf-poly1305)', { key: 'method' }),
  flag('-u', 'relay UDP too', { key: 'mode', sets: 'tcp_and_udp' }),
  flag('-U', 'relay UDP alone', { key: 'mode', sets: 'udp_only' }),
  flag('-T', 'TCP comes by tproxy, not by redirect', { key: 'tcp_tproxy', roles: ['redir'] }),
  flag('-t seconds', 'how long a silent UDP mapping lives (default: 60; ss-redir: 600)', { key: 'timeout' }),
  flag('-i interface', 'the interface of outgoing connections', { key: 'interface' }),
  flag('-d addresses', 'name servers, with commas between them', { key: 'nameserver', roles: SERVERS }),
  flag('-6', 'try IPv6 addresses first', { key: 'ipv6_first' }),
  flag('--acl file', 'an access control list', { key: 'acl', roles: ['server', 'local', 'manager'] }),
  flag('--plugin program', 'a SIP003 plugin', { key: 'plugin' }),
  flag('--plugin-opts options', "the plugin's options", { key: 'plugin_opts' }),
  flag('--manager-address address', 'report traffic to this host:port or Unix socket', {
    key: 'manager_address',
    roles: ['server'],
  }),
  flag('--manager-address address', 'take requests at this host:port or Unix socket', {
    key: 'manager_address',
    roles: MANAGER,
  }),
  flag('-D,--workdir folder', 'holds the default socket, .ss-manager.socks (default: home)', {
    key: 'workdir',
    roles: MANAGER,
  }),
  flag('--fast-open', 'TCP Fast Open', { key: 'fast_open' }),
  flag('--mptcp', 'Multipath TCP', { key: 'mptcp' }),
  flag('--no-delay', 'TCP_NODELAY, which is always on', { key: 'no_delay' }),
  flag('-a user', 'become this user once every port listens', { key: 'user' }),
  PID_FILE,
  flag('-v', 'log more', { key: 'verbose' }),
  HELP,

  flag('-l port', NO_EFFECT, { unused: 'only a client has a local port', roles: SERVERS }),
  flag('-p port', NO_EFFECT, { unused: 'each request gives its port', roles: MANAGER }),
  flag('-k,--password password', NO_EFFECT, { unused: 'each request gives its password', roles: MANAGER }),
  flag('--executable path', NO_EFFECT, { unused: 'this process serves every port', roles: MANAGER }),
  flag('-n count', NO_EFFECT, { key: 'nofile' }),
  flag('--mtu bytes', NO_EFFECT, { key: 'mtu' }),
  flag('--reuse-port', NO_EFFECT, { key: 'reuse_port' }),
  flag('--tcp-incoming-sndbuf bytes', NO_EFFECT, { key: 'tcp_incoming_sndbuf' }),
  flag('--tcp-incoming-rcvbuf bytes', NO_EFFECT, { key: 'tcp_incoming_rcvbuf' }),
  flag('--tcp-outgoing-sndbuf bytes', NO_EFFECT, { key: 'tcp_outgoing_sndbuf' }),
  flag('--tcp-outgoing-rcvbuf bytes', NO_EFFECT, { key: 'tcp_outgoing_rcvbuf' }),
  flag('--nftables-sets sets', NO_EFFECT, {
    unused: 'no firewall set is told of failed handshakes',
    roles: ['server'],
  }),
  flag('-A', 'is refused: one-time auth is broken', { key: 'auth' }),
];

export function flagsOf(role: Role): LibevFlag[] {
  return FLAGS.filter(({ roles }) => roles?.includes(role) ?? true);
}
