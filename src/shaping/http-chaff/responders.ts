import { randomBytes } from 'node:crypto';

/** Makes up a body of `bytes` bytes, or as near to that as its form allows. */
export type Responder = (bytes: number) => { readonly type: string; readonly body: string };

/** Exactly `length` random characters that need no escaping in a header or in JSON. */
export function filler(length: number): string {
  const wanted = Math.max(length, 0);
  return randomBytes(Math.ceil((3 * wanted) / 4))
    .toString('base64')
    .slice(0, wanted);
}

export const plainResponder: Responder = (bytes) => ({ type: 'text/plain', body: filler(bytes) });

/** `wrap` puts the filler, once, into a shape of the caller's. The shape's own bytes count towards the size. */
export function jsonResponder(wrap = (padding: string): unknown => ({ padding })): Responder {
  return (bytes) => ({
    type: 'application/json',
    body: JSON.stringify(wrap(filler(bytes - Buffer.byteLength(JSON.stringify(wrap('')))))),
  });
}
