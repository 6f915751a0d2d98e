// Makes salts, padding and the time of day the same in every run. Imported before any of the product.
import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import { Random } from './mutate.ts';

const random = new Random('chance');

Object.assign(crypto, {
  randomBytes: (length) => random.bytes(length),
  randomInt: (from, to) => (to === undefined ? random.below(from) : from + random.below(to - from)),
  randomFillSync(view, offset = 0, length = view.byteLength - offset) {
    random.bytes(length).copy(Buffer.from(view.buffer, view.byteOffset + offset, length));
    return view;
  },
});
syncBuiltinESMExports();
Date.now = () => 1_800_000_000_000;
