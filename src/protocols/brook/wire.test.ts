import { hkdfSync } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { seededBytes } from '../../../test/helpers/net.ts';
import { STATE } from '../../crypto/ciphers.ts';
import { primitives } from '../../crypto/primitives.ts';
import { IGNORE, Stream } from '../../net/stream.ts';
import { keyState, sealedWire } from './sealed.ts';
import { unsealedWire } from './unsealed.ts';

const secret = { password: 'hello' };
const INFO = Buffer.from('brook');
const target = { host: 'example.com', port: 443 };
const stateFor = (nonce, who = secret, info = INFO) => keyState(Buffer.alloc(STATE.bytes), who, nonce, info);

class Raw extends Stream {
  sent = Buffer.alloc(0);
  feed = (bytes) => this.deliver(bytes);
  send(bytes) {
    this.sent = Buffer.concat([this.sent, bytes]);
    return true;
  }
  sendEnd() {}
  setReading() {}
  release() {}
}

test('the check values', () => {
  const [state, out] = [stateFor(Buffer.from('000102030405060708090a0b', 'hex')), Buffer.alloc(18)];
  expect(state.toString('hex', 0, 32)).toBe('75652f4ea2aa5fd096c94350f7a3dcbe7e89fe286bb6f87cfc50a8f4c7bb5900');
  primitives.seal(state, Buffer.of(0, 11), out, 0);
  expect(out.toString('hex')).toBe('0da230e905a60f914c1d9c9f9d9ae88685d1');
});

test("keys agree with Node's HKDF, however long the password and the info", () => {
  const text = fc.string({ minLength: 1, maxLength: 200, size: 'max' });
  fc.assert(
    fc.property(text, text, (password, info) => {
      const nonce = seededBytes(password, 12);
      const expected = Buffer.from(hkdfSync('sha256', password, nonce, info, 32));
      expect(stateFor(nonce, { password }, Buffer.from(info)).subarray(0, 32)).toEqual(expected);
    }),
  );
});

test('the counter wraps without a carry into the last four bytes', () => {
  const state = stateFor(Buffer.from('ffffffffffffffff01020304', 'hex'));
  primitives.seal(state, INFO, Buffer.alloc(32), 0);
  expect(state.toString('hex', STATE.nonce, STATE.nonce + 12)).toBe('000000000000000001020304');
});

test('the request has a fragment to itself, and no fragment is over 2014 bytes', () => {
  const raw = new Raw();
  sealedWire({}, () => true)
    .connect(secret, raw, { target, hasDatagrams: false })
    .write(Buffer.alloc(5000));
  const [state, out, lengths] = [stateFor(raw.sent), Buffer.alloc(0x10000), []];
  for (let at = 12; at < raw.sent.length; at += 34 + lengths.at(-1)) {
    expect(primitives.open(state, raw.sent.subarray(at, at + 18), out, 0)).toBe(2);
    lengths.push(out.readUInt16BE(0));
    primitives.open(state, raw.sent.subarray(at + 18, at + 34 + lengths.at(-1)), out, 0);
  }
  expect(lengths).toEqual([4 + 15, 2014, 2014, 972]);
});

test.each([
  ['sealed', sealedWire({}, () => true)],
  ['unsealed', unsealedWire({ carriers: [{ type: 'tls' }] }, undefined)],
])('%s datagrams keep their boundaries, however the stream is cut', (_, wire) => {
  const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 40 }), fc.constantFrom(2015, 65_473)), { minLength: 1 });
  fc.assert(
    fc.property(sizes, fc.integer({ min: 7, max: 90_000 }), (lengths, step) => {
      const [near, far, arrived] = [new Raw(), new Raw(), []];
      const datagrams = lengths.map((length) => seededBytes(length, length));
      const client = wire.connect(secret, near, { target, hasDatagrams: true });
      for (const datagram of datagrams) client.write(datagram);
      const { value, end } = wire.recognize(secret, near.sent)(near.sent);
      expect(value.request).toMatchObject({ target, hasDatagrams: true });
      const server = value.accept(far);
      server.attach({ ...IGNORE, onData: (bytes) => arrived.push(bytes.toString('hex')) });
      server.resume();
      const width = near.sent.length > 10_000 ? 100 * step : step;
      for (let at = end; at < near.sent.length; at += width) far.feed(near.sent.subarray(at, at + width));
      expect(arrived).toEqual(datagrams.map((datagram) => datagram.toString('hex')));
    }),
    { numRuns: 15 },
  );
});
