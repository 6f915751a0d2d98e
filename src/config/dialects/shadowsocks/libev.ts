// shadowsocks-libev's JSON, which is also the basic form of most other Shadowsocks programs.
import type { ConfigPath } from '../../../base/errors.ts';
import { fail } from '../../read/problems.ts';
import { type MapNode, type Node, type Place, treeOf } from '../../read/tree.ts';
import type { DialectContext } from '../dialect.ts';
import { Translation } from '../translation.ts';
import { VITAL_KEYS, withoutBlanks } from './fields.ts';
import { addClient, addRemotes, addServer, applyCommon, hostsOf, type Section } from './libev-programs.ts';
import { type FlagNames, type LibevFlags, libevSettings } from './libev-settings.ts';
import { type Choice, describeChoice, signOfServer } from './role.ts';
import { Services } from './services.ts';

function withFlags(tree: Node, flags: LibevFlags, names: FlagNames): Node {
  if (tree.kind !== 'map') fail(tree.place, 'these settings are a map with keys such as server and server_port');
  const place = { origin: { name: 'the command line', folder: process.cwd() }, line: 0, column: 0 };
  const entries = new Map(tree.entries);
  // The file's key would win over the flag's password.
  if (flags.password !== undefined) entries.delete('key');
  const placeAt = ([key = '']: ConfigPath): Place | undefined =>
    names[key] ? { ...place, path: [names[key]] } : undefined;
  for (const [key, entry] of (treeOf(flags, place, placeAt) as MapNode).entries) entries.set(key, entry);
  return { ...tree, entries };
}

function chooseRole(services: Services, section: Section): Choice {
  const { settings } = section;
  const hasOwnPort = settings.server_port !== undefined && settings.port_password === undefined;
  if (settings.manager_address !== undefined) {
    return hasOwnPort
      ? { role: 'server', since: 'it reports to a manager' }
      : { role: 'manager', since: 'it has manager_address' };
  }
  if (settings.port_password) return { role: 'server', since: 'it has port_password' };
  if (settings.tunnel_address !== undefined) return { role: 'tunnel', since: 'it has tunnel_address' };
  if (settings.local_port === undefined) return { role: 'server', since: 'it has no local_port' };
  // A client's file that has lost its server must not start listening.
  const hosts = settings.server === undefined ? [] : hostsOf(services, section).map(({ host }) => host);
  const since = signOfServer(hosts, settings.plugin, settings.plugin_opts);
  if (since) return { role: 'server', since };
  return settings.tcp_tproxy
    ? { role: 'redir', since: 'it has tcp_tproxy' }
    : { role: 'local', since: 'it has local_port' };
}

/** To libev `${NAME}` is the password, and to shadowsocks-rust a variable, if that is set. */
function checkForVariable({ into, context }: Services, password = ''): void {
  const [, name] = /^\$\{(\w+)\}$/.exec(password) ?? [];
  if (name === undefined) return;
  if (context.environment[name] !== undefined) {
    into.refuse(
      ['password'],
      'this is text to libev and a variable to shadowsocks-rust: say which with --as, as in --as ssserver',
    );
  }
  into.warn(['password'], 'this looks like a variable, but none of that name is set: its text is the password');
}

export async function translateLibev(
  tree: Node,
  flags: LibevFlags,
  names: FlagNames,
  context: DialectContext,
): Promise<Translation> {
  const into = new Translation(withoutBlanks(withFlags(tree, flags, names)));
  const services = new Services(into, context, false);
  const section = { settings: into.decode(libevSettings, 'warn', [], VITAL_KEYS), at: [] };
  const isChosen = context.role !== undefined;
  const choice = context.role ? { role: context.role } : chooseRole(services, section);
  const { role } = choice;
  into.role = describeChoice(`ss-${role}`, choice);
  if (!isChosen) checkForVariable(services, section.settings.password);

  applyCommon(services, section, role);
  services.warnOfUnused(section.settings, [], { reuse_port: 'the port is not shared with other processes' });
  if (role !== 'redir') services.warnOfUnused(section.settings, [], { tcp_tproxy: 'it is for ss-redir' });
  if (role !== 'manager') services.warnOfUnused(section.settings, [], { workdir: 'only a manager keeps a file there' });
  if (role === 'server' || role === 'manager') await addServer(services, section, role, isChosen);
  else await addClient(services, section, role, addRemotes(services, section, section));
  return services.finish();
}
