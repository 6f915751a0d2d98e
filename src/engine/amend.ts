// A reload of a few inbounds, whose cost does not grow with the number of the others.
import type { InboundOptions } from '../config/schema.ts';
import type { OpenDoors } from './crew.ts';
import type { Doors } from './doors.ts';
import { allowsPrivate, buildServices, partsOfInbound } from './inbounds.ts';
import { endRevoked, readKeys } from './keys.ts';
import type { Plan, Surroundings } from './plan.ts';

/** They share no key with other inbounds, serve no DNS, and no rule names them. */
export type LoneInbounds = Readonly<Record<string, InboundOptions>>;

/** Changes the running `plan` so that it has `after` in place of `before`. If it rejects, nothing has changed. */
export async function amend(
  { parts, routes, keys }: Plan,
  before: LoneInbounds,
  after: LoneInbounds,
  doors: Doors,
  around: Surroundings,
): Promise<void> {
  const names = Object.keys(before);
  const [oldKeys, newKeys] = [readKeys({ inbounds: before }), readKeys({ inbounds: after })];
  const draft = parts.draft();
  const services = await buildServices({ inbounds: after }, new Map(), draft, around);
  const open: OpenDoors = (placed) => doors.prepare(placed, around.systemResolver, names);
  const switchOver = await (around.crew?.open({ before, after }, services, open) ?? open(services));

  // From here on nothing fails, and nothing waits.
  for (const credential of oldKeys.credentials.keys()) keys.credentials.delete(credential);
  for (const [credential, id] of newKeys.credentials) keys.credentials.set(credential, id);
  for (const name of names) keys.listed.delete(name);
  for (const [name, listed] of newKeys.listed) keys.listed.set(name, listed);
  endRevoked(oldKeys, newKeys, around.limiter);
  for (const name of names) routes.allowsPrivate.delete(name);
  for (const [name, inbound] of Object.entries(after)) if (allowsPrivate(inbound)) routes.allowsPrivate.add(name);
  around.limiter.amend('key', oldKeys.limits.keys(), newKeys.limits);
  around.limiter.amend('inbound', names, new Map(Object.entries(after).map(([name, { limits }]) => [name, limits])));
  parts.absorb(draft, names.flatMap(partsOfInbound));
  switchOver();
}
