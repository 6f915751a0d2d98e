// OpenWrt's /etc/config/shadowsocks-libev. Each of its sections stands for one of libev's programs.
import { z } from 'zod';
import { unknownName } from '../../../base/errors.ts';
import { nearest } from '../../../base/nearest.ts';
import { locate, type MapNode, type Node } from '../../read/tree.ts';
import { SECTION_TYPE } from '../../read/uci.ts';
import type { DialectContext } from '../dialect.ts';
import { Translation } from '../translation.ts';
import { text, VITAL_KEYS, withoutBlanks } from './fields.ts';
import { addClient, addRemotes, addServer, applyCommon, type Section } from './libev-programs.ts';
import { libevSettings } from './libev-settings.ts';
import { addFirewall, rulesFields } from './openwrt-rules.ts';
import { Services } from './services.ts';

const TRUE = ['1', 'on', 'true', 'yes', 'enabled'];
const FALSE = ['0', 'off', 'false', 'no', 'disabled'];
const truth = z
  .enum([...TRUE, ...FALSE])
  .transform((word) => TRUE.includes(word))
  .optional();

const { shape } = libevSettings;
const everySection = z.strictObject({ [SECTION_TYPE]: text, disabled: truth });
const { server, server_port, method, password, key, plugin, plugin_opts } = shape;
const serverFields = { server, server_port, method, password, key, plugin, plugin_opts };
const program = everySection.extend({
  mode: shape.mode,
  timeout: shape.timeout,
  mtu: shape.mtu,
  user: text,
  local_address: text,
  fast_open: truth,
  ipv6_first: truth,
  no_delay: truth,
  reuse_port: truth,
  verbose: truth,
});
const client = program.extend({ server: z.string(), local_port: shape.local_port });

const SECTIONS = {
  server: everySection.extend(serverFields),
  ss_local: client.extend({ acl: text }),
  ss_redir: client,
  ss_tunnel: client.extend({ tunnel_address: text }),
  ss_server: program.extend({
    ...serverFields,
    local_ipv4_address: text,
    local_ipv6_address: text,
    bind_address: text,
    acl: text,
  }),
  ss_rules: everySection.extend({ ...rulesFields, dst_forward_recentrst: truth }),
};

interface Client extends Section {
  readonly role: 'local' | 'tunnel' | 'redir';
  readonly remotes: string[];
  readonly inbounds: string[];
}

/** The names of the sections of each type, and those that are disabled. */
function sortSections(into: Translation): { named(type: string): string[]; disabled: Set<string> } {
  const types = new Map<string, string>();
  const disabled = new Set<string>();
  const known = Object.keys(SECTIONS);
  for (const name of (into.root as MapNode).entries.keys()) {
    const typeNode = locate(into.root, [name, SECTION_TYPE]).value;
    const type = typeNode.kind === 'scalar' ? typeNode.text : '';
    // What is disabled may be half filled in, as in the sample that the package installs.
    if (into.decode(z.looseObject({ disabled: truth }), 'warn', [name]).disabled) disabled.add(name);
    else if (known.includes(type)) types.set(name, type);
    else {
      const near = nearest(type, known);
      into.refuse(
        [name],
        `unknown type of section: ${near ? `did you mean ${near}?` : `there are ${known.join(', ')}`}`,
      );
    }
  }
  return { named: (type) => [...types.keys()].filter((name) => types.get(name) === type), disabled };
}

/** With reuse_port, the kernel spreads connections over the sections that listen at one address. */
function sharesPort(into: Translation, earlier: Client, later: Client): boolean {
  const [a, b] = [earlier.settings, later.settings];
  if (!a.reuse_port || !b.reuse_port || a.local_port !== b.local_port || a.local_address !== b.local_address)
    return false;
  const modes = new Set([a.mode ?? 'tcp_only', b.mode ?? 'tcp_only']);
  if (modes.has('tcp_only') && modes.has('udp_only')) return false;
  if (modes.size > 1 || earlier.role !== later.role || a.acl !== b.acl || a.tunnel_address !== b.tunnel_address) {
    into.refuse(later.at, 'sections that share a port may differ only in their server');
  }
  return true;
}

export async function translateOpenwrt(tree: Node, context: DialectContext): Promise<Translation> {
  const into = new Translation(withoutBlanks(tree));
  const services = new Services(into, context, false);
  const { named, disabled } = sortSections(into);
  const read = <S extends z.ZodType>(schema: S, name: string): z.output<S> =>
    into.decode(schema, 'warn', [name], VITAL_KEYS);
  const programs: (Section & Partial<Client>)[] = [];
  const clients: Client[] = [];
  const redirs = new Map<string, Client>();

  for (const role of ['local', 'tunnel', 'redir'] as const) {
    for (const name of named(`ss_${role}`)) {
      const settings = { local_address: '0.0.0.0', ...read(SECTIONS[`ss_${role}`], name) };
      const [at, remote] = [[name], settings.server];
      if (disabled.has(remote)) {
        into.warn([name, 'server'], 'this server is disabled, so the section does not run');
        continue;
      }
      if (!named('server').includes(remote)) {
        into.refuse([name, 'server'], unknownName('a server section', remote, named('server')).message);
      }
      const remotes = addRemotes(
        services,
        { settings: read(SECTIONS.server, remote), at: [remote] },
        { settings, at },
        remote,
      );
      const section = { settings, at, role, remotes, inbounds: [] };
      programs.push(section);
      const sharing = clients.find((earlier) => sharesPort(into, earlier, section));
      if (sharing) sharing.remotes.push(...remotes);
      else clients.push(section);
      if (role === 'redir') redirs.set(name, sharing ?? section);
    }
  }
  for (const section of clients) {
    const earlier = new Set(Object.keys(into.config.inbounds ?? {}));
    await addClient(services, section, section.role, section.remotes, String(section.at[0]));
    section.inbounds.push(...Object.keys(into.config.inbounds ?? {}).filter((name) => !earlier.has(name)));
  }
  for (const name of named('ss_rules')) {
    const rules = into.decode(SECTIONS.ss_rules, 'warn', [name], Object.keys(SECTIONS.ss_rules.shape));
    addFirewall(into, name, rules, redirs);
  }

  for (const name of named('ss_server')) {
    const { bind_address, ...settings } = read(SECTIONS.ss_server, name);
    const section = { settings: { ...settings, local_address: bind_address ?? settings.local_address }, at: [name] };
    programs.push(section);
    await addServer(services, section, 'server', true);
  }

  for (const section of programs) {
    if (section.settings.user !== programs[0]?.settings.user) {
      into.refuse([...section.at, 'user'], 'one process runs every section: give them all the same user');
    }
    applyCommon(services, section, section.role);
  }
  return services.finish();
}
