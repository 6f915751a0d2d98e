// What the operator asks of a host.
import { dirname, resolve } from 'node:path';
import { z } from 'zod';
import { acceptedBy, path } from '../../base/fields.ts';
import { decode } from '../../config/read/decode.ts';
import { parseDocument } from '../../config/read/document.ts';
import { parseHost, parseLinkHost } from '../../net/address.ts';
import { mirrorEntry } from './mirror/entry.ts';
import type { Role } from './role.ts';
import { ROLES } from './roles/index.ts';

const port = z.int().min(1).max(65535);
const roleChoice = z.union([z.boolean(), z.strictObject({ enabled: z.boolean().optional(), port: port.optional() })]);

export const profileSchema = z.strictObject({
  host: z.string().superRefine(acceptedBy(parseLinkHost)),
  bind: z.string().superRefine(acceptedBy(parseHost)).optional(),
  roles: z.strictObject(Object.fromEntries(ROLES.map(({ name }) => [name, roleChoice.optional()]))).optional(),
  certificate: z.strictObject({ cert: path, key: path }).optional(),
  gateway: z.strictObject({ port: port.optional() }).optional(),
  mirror: z.strictObject({ clients: z.boolean().optional(), downloads: z.array(mirrorEntry).optional() }).optional(),
  firewall: z
    .strictObject({ enabled: z.boolean().optional(), tcp: z.array(port).optional(), udp: z.array(port).optional() })
    .optional(),
});

export type Profile = z.infer<typeof profileSchema>;

export function choiceFor(role: Role, { roles }: Partial<Profile>): { enabled: boolean; port?: number } {
  const choice = roles?.[role.name] ?? role.enabled;
  return typeof choice === 'boolean' ? { enabled: choice } : { ...choice, enabled: choice.enabled ?? true };
}

export async function parseProfile(text: string, name: string): Promise<Profile> {
  const tree = await parseDocument(text, { name, folder: dirname(resolve(name)) });
  return decode(tree, profileSchema, { unknownKeys: 'error' }).value;
}
