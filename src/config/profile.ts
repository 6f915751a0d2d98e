// A shape from a file.
import { dirname } from 'node:path';
import { UsageError } from '../base/errors.ts';
import { decodeText } from '../base/text.ts';
import { parseDuration, parseRate } from '../base/units.ts';
import { type Profile, profileSchema } from '../shaping/schema.ts';
import {
  checkShape,
  DEFAULT_LADDER,
  DEFAULTS,
  type Direction,
  PACED_SIZES,
  PAD_SIZES,
  type Shape,
} from '../shaping/shape.ts';
import { decode } from './read/decode.ts';
import { parseDocument } from './read/document.ts';

const KEYS_OF_A_MODE = {
  rate: 'constant',
  rates: 'adaptive',
  epoch: 'adaptive',
  hold: 'adaptive',
  openingFlights: 'pad',
  extraCells: 'pad',
};

function directionOf(profile: Profile, way: 'up' | 'down'): Direction {
  const { mode } = profile;
  const given = { ...profile, ...profile[way] };
  for (const [key, owner] of Object.entries(KEYS_OF_A_MODE)) {
    if (key in given && mode !== owner) throw new UsageError(`"${key}" belongs to the mode ${owner}, not ${mode}`);
  }
  const { sizes = mode === 'pad' ? PAD_SIZES : PACED_SIZES, rate } = given;
  if (mode === 'constant' && rate === undefined) throw new UsageError(`the mode constant needs a "rate" for ${way}`);
  const rates = (rate === undefined ? given.rates : [rate])?.map((each) => Math.round(parseRate(each)));
  return { sizes, rates: rates ?? (mode === 'pad' ? [] : DEFAULT_LADDER) };
}

export async function parseProfile(bytes: Buffer, path: string): Promise<Shape> {
  const tree = await parseDocument(decodeText(bytes, path), { name: path, folder: dirname(path) });
  const profile = decode(tree, profileSchema, { unknownKeys: 'error' }).value;
  try {
    return checkShape({
      mode: profile.mode,
      up: directionOf(profile, 'up'),
      down: directionOf(profile, 'down'),
      epochMs: profile.epoch === undefined ? DEFAULTS.epochMs : parseDuration(profile.epoch),
      holdEpochs: profile.hold ?? DEFAULTS.holdEpochs,
      openingFlights: profile.openingFlights ?? DEFAULTS.openingFlights,
      extraCells: profile.extraCells ?? DEFAULTS.extraCells,
    });
  } catch (error) {
    throw error instanceof UsageError ? new UsageError(`${path}: ${error.message}`) : error;
  }
}
