// The name servers of a dnstun job.
import { z } from 'zod';
import type { ConfigPath } from '../../../base/errors.ts';
import { formatAddress, parseHost } from '../../../net/address.ts';
import type { DnsInboundOptions } from '../../../routing/dns/schema.ts';
import type { Translation } from '../translation.ts';
import { addWay, rewritten, type Way } from './over.ts';

const PORTS = new Map([
  ['tcp', 53],
  ['tls', 853],
  ['https', 443],
]);

const text = z.string().nullish();

export const nameServer = z.object({
  name: text,
  ip: z.union([z.string(), z.array(z.string())]).nullish(),
  over: text,
  port: z.int().min(0).max(0xffff).nullish(),
  path: text,
  method: text,
});

interface Job {
  readonly name: string;
  readonly way: Way;
  readonly server?: z.infer<typeof nameServer> | null;
  readonly servers?: z.infer<typeof nameServer>[] | null;
}

/** The job's own way has been added under its name. */
export function readNameServers(translation: Translation, job: Job): DnsInboundOptions['servers'] {
  const written: [z.infer<typeof nameServer>, ConfigPath][] = (job.servers ?? []).map((server, index) => [
    server,
    [job.name, 'servers', index],
  ]);
  if (job.server && written.length > 0) translation.warn([job.name, 'server'], 'this is ignored beside "servers"');
  else if (job.server) written.push([job.server, [job.name, 'server']]);
  if (written.length === 0) translation.refuse([job.name], '"server" is missing');

  let pinned = 0;
  return written.flatMap(([{ name, ip, over, port, path, method }, from]) => {
    const scheme = over?.toLowerCase() || 'tcp';
    const usualPort =
      PORTS.get(scheme) ?? translation.refuse([...from, 'over'], 'only TCP, TLS and HTTPS are supported');
    if (!name && scheme !== 'tcp') translation.refuse(from, '"name" is missing, which the certificate has to show');
    if (method?.toUpperCase() === 'GET') translation.warn([...from, 'method'], 'queries are sent with POST');
    const hostAt = (key: string, host: string): string => translation.at([...from, key], () => parseHost(host));
    const tail = scheme === 'https' && path ? `/${path.replace(/^\/+/, '')}` : '';
    const urlOf = (host: string): string => `${scheme}://${formatAddress({ host, port: port || usualPort })}${tail}`;
    const addresses = [ip || []].flat().map((host) => hostAt('ip', host));
    if (addresses.length > 0 && scheme === 'tcp') return addresses.map((host) => ({ url: urlOf(host), via: job.name }));
    const url = urlOf(hostAt('name', name || translation.refuse(from, 'give this server a name or an ip')));
    if (addresses.length === 0) return { url, via: job.name };
    // The name is for the certificate, and the address is what is dialled.
    return addresses.map((host) => ({
      url,
      via: addWay(translation, `${job.name}/ip${++pinned}`, rewritten(job.way, host)),
    }));
  });
}
