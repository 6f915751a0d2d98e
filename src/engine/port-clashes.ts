// Two sockets that the system would not give the same port, as far as the config's text tells.
import { ConfigError } from '../base/errors.ts';
import { parseAddress } from '../net/address.ts';
import { ipFamily } from '../net/ip.ts';
import { networksOf, type Service } from './door.ts';

const hostOf = ({ listen }: Service): string => parseAddress(listen, '::').host;

function covers(wide: Service, other: Service): boolean {
  const [own, others] = [wide.socketOptions.interface, other.socketOptions.interface];
  if (own !== undefined && others !== undefined && own !== others) return false;
  const family = ipFamily(hostOf(other));
  if (hostOf(wide) === '0.0.0.0') return family === 4;
  return hostOf(wide) === '::' && (!wide.socketOptions.ipv6Only || family === 6);
}

function clash(service: Service, other: Service): string | undefined {
  if (hostOf(service) === hostOf(other)) return `"${other.name}" listens there already`;
  return covers(service, other) || covers(other, service) ? `the inbound "${other.name}" has that port` : undefined;
}

export function refusePortClashes(services: readonly Service[]): void {
  const byPort = new Map<string, Service[]>();
  for (const service of services) {
    const { port } = parseAddress(service.listen, '::');
    for (const network of port === 0 ? [] : networksOf(service.inbound)) {
      const others = byPort.get(`${network} ${port}`) ?? [];
      const problem = others.map((other) => clash(service, other)).find(Boolean);
      if (problem) {
        throw Object.assign(new ConfigError(['inbounds', service.name, 'listen'], problem), { isAboutPort: true });
      }
      byPort.set(`${network} ${port}`, [...others, service]);
    }
  }
}
