// How a session opens.
//
// hello:     version(1) ‖ mode(1), and unless the mode is 0: epoch ms(u16) ‖ hold(1) ‖ flights(1) ‖ extra cells(1) ‖ up ‖ down
// direction: count(1) ‖ sizes(u16 each) ‖ count(1) ‖ rates(u32 each)
// welcome:   flags(1)
// refuse:    reason(1) ‖ the most that is allowed(u32)
import { UsageError } from '../base/errors.ts';
import { checkShape, type Direction, MODES, type Shape } from './shape.ts';

export const VERSION = 1;
/** In a welcome: the server's cells are paced by a thread of their own. */
export const PACED_OFF_LOOP = 1;
export const REFUSAL = { version: 1, shape: 2, disabled: 3, rate: 4, sessions: 5, limit: 6 } as const;

export interface Refusal {
  readonly reason: number;
  readonly most?: number;
}

function numbers(values: readonly number[], width: number): Buffer {
  const out = Buffer.alloc(1 + width * values.length, values.length);
  for (const [index, value] of values.entries()) out.writeUIntBE(value, 1 + index * width, width);
  return out;
}

export function encodeShape(shape: Shape | undefined): Buffer {
  if (!shape) return Buffer.of(0);
  const { mode, epochMs, holdEpochs, openingFlights, extraCells, up, down } = shape;
  return Buffer.concat([
    Buffer.of(1 + MODES.indexOf(mode), epochMs >> 8, epochMs & 0xff, holdEpochs, openingFlights, extraCells),
    ...[up, down].flatMap(({ sizes, rates }) => [numbers(sizes, 2), numbers(rates, 4)]),
  ]);
}

/** Throws for one that is cut short or cannot be sent. What follows it is left for later versions. */
export function readShape(bytes: Buffer): Shape | undefined {
  let at = 0;
  function next(width: number): number {
    at += width;
    if (at > bytes.length) throw new UsageError('the shape is cut short');
    return bytes.readUIntBE(at - width, width);
  }
  const list = (width: number): number[] => Array.from({ length: next(1) }, () => next(width));
  const direction = (): Direction => ({ sizes: list(2), rates: list(4) });

  const number = next(1);
  if (number === 0) return undefined;
  const mode = MODES[number - 1];
  if (!mode) throw new UsageError(`unknown mode ${number}`);
  const settings = { epochMs: next(2), holdEpochs: next(1), openingFlights: next(1), extraCells: next(1) };
  return checkShape({ mode, ...settings, up: direction(), down: direction() });
}

export const encodeHello = (shape: Shape | undefined): Buffer =>
  Buffer.concat([Buffer.of(VERSION), encodeShape(shape)]);

export function encodeRefusal({ reason, most = 0 }: Refusal): Buffer {
  const out = Buffer.alloc(5, reason);
  out.writeUInt32BE(Math.min(Math.floor(most), 0xffffffff), 1);
  return out;
}

/** In our own words, since a server's text would go to the user's terminal. */
export function explainRefusal(body: Buffer, what = 'session', version = VERSION): string {
  const most = body.length >= 5 ? body.readUInt32BE(1) : 0;
  const reasons: Record<number, string> = {
    [REFUSAL.version]: `it speaks version ${most} of the ${what} format, and this client version ${version}`,
    [REFUSAL.shape]: 'it cannot send this shape',
    [REFUSAL.disabled]: 'it has shaping and multiplexing switched off',
    [REFUSAL.rate]: `it allows this key at most ${(8 * most) / 1e6}mbit`,
    [REFUSAL.sessions]: 'this key has too many sessions open',
    [REFUSAL.limit]: 'this key has reached a limit',
  };
  return `the server refuses the ${what}: ${reasons[body[0] ?? 0] ?? 'it gives no reason that this client knows'}`;
}
