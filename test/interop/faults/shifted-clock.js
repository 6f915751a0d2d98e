// Preloaded: the date is ahead by the milliseconds in the file that CLOCK_SHIFT names, as of the last SIGUSR2.
import { readFileSync } from 'node:fs';

let shift = 0;
process.on('SIGUSR2', () => {
  shift = Number(readFileSync(process.env.CLOCK_SHIFT, 'utf8'));
});

const RealDate = Date;
globalThis.Date = class extends RealDate {
  constructor(...given) {
    super(...(given.length > 0 ? given : [RealDate.now() + shift]));
  }

  static now() {
    return RealDate.now() + shift;
  }
};
