import { z } from 'zod';
import { acceptedBy, delay, rate } from '../base/fields.ts';
import { BOUNDS, MODES, namesBuiltInShape, parseShape } from './shape.ts';

const within = ([least, most]: readonly [number, number]): z.ZodInt => z.int().min(least).max(most);

const shape = z
  .string()
  .min(1)
  .superRefine(acceptedBy((text: string) => namesBuiltInShape(text) && parseShape(text)))
  .meta({ format: 'shape' })
  .optional();

/** The keys of an outbound that put its traffic in sessions, or in a datagram link. */
export const sessionFields = {
  shape: shape.describe(
    'pad, adaptive, constant:RATE, constant:UP/DOWN, or the path of a profile. Needs a winnow server.',
  ),
  datagramShape: shape.describe(
    'Sends UDP in a datagram link: a constant shape or profile. Needs a winnow server and a 2022 method.',
  ),
  mux: z
    .union([
      z.boolean(),
      z.strictObject({
        sessions: z
          .int()
          .min(1)
          .max(16)
          .optional()
          .describe('The most at once, unless the shape is paced. Default: 4.'),
        maxAge: delay.optional().describe('After this a session takes nothing new, and another starts. Default: 1h.'),
      }),
    ])
    .optional()
    .describe('Carry everything in a few long sessions, as any shape does. Needs a winnow server.'),
};

export type SessionOptions = z.infer<z.ZodObject<typeof sessionFields>>;

const directionFields = {
  sizes: z.array(within(BOUNDS.size)).min(1).max(BOUNDS.sizes[1]).optional().describe('Of the payload of each packet.'),
  rate: rate.optional().describe('For constant.'),
  rates: z.array(rate).optional().describe('For adaptive: the ladder, ascending.'),
};

export const profileSchema = z.strictObject({
  mode: z.enum(MODES),
  ...directionFields,
  up: z.strictObject(directionFields).optional().describe('What differs from the client to the server.'),
  down: z.strictObject(directionFields).optional().describe('What differs from the server to the client.'),
  epoch: delay.optional().describe('For adaptive: how often the rate may change.'),
  hold: within(BOUNDS.holdEpochs).optional().describe('For adaptive: the quiet epochs before the rate comes down.'),
  openingFlights: within(BOUNDS.openingFlights)
    .optional()
    .describe('For pad: the flights reshaped after a stream opens.'),
  extraCells: within(BOUNDS.extraCells).optional().describe('For pad: the most cells added to each of those.'),
});

export type Profile = z.infer<typeof profileSchema>;
