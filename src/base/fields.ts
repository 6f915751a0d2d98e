// Pieces of the config schema that several parts share. They validate and never transform: a config keeps the shape in
// which it was written, so `serve` and `connect` can hand one to the engine without loading the validator.
import { z } from 'zod';
import { UsageError } from './errors.ts';
import { parseDuration } from './units.ts';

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

export const duration = z.string().superRefine(acceptedBy(parseDuration));
