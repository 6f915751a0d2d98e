// Pieces of the config schema that several parts share. They validate and never transform: a config keeps the shape in
// which it was written, so `serve` and `connect` can hand one to the engine without loading the validator.
import { z } from 'zod';
import { UsageError } from './errors.ts';
import { parseDuration, parseRate, parseSize } from './units.ts';

/** A refinement that reports the UsageError of the very parser that the engine will use. */
export function acceptedBy<T>(parse: (value: T) => unknown): (value: T, context: z.RefinementCtx) => void {
  return (value, context) => {
    try {
      parse(value);
    } catch (error) {
      if (!(error instanceof UsageError)) throw error;
      context.addIssue({ code: 'custom', message: error.message });
    }
  };
}

/** Node's timers take at most 24 days. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const duration = z.string().superRefine(acceptedBy(parseDuration)).meta({ title: 'time' });

/** A duration that a timer waits for. */
export const delay = z
  .string()
  .superRefine(
    acceptedBy((text: string) => {
      const ms = parseDuration(text);
      if (ms < 1 || ms > LONGEST_TIMER_MS) throw new UsageError(`"${text}" is not between 1ms and 24d`);
    }),
  )
  .meta({ title: 'time' });

export const size = z
  .union([z.int().min(0), z.string()])
  .superRefine(acceptedBy(parseSize))
  .meta({ title: 'size' });

export const rate = z.string().superRefine(acceptedBy(parseRate)).meta({ title: 'rate' });

/** The reader of config files finds these by their format, and makes them absolute. */
export const path = z.string().min(1).meta({ format: 'path' });
