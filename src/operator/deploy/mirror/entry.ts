// What a role's manifest and the profile's `downloads` say of one file.
import { z } from 'zod';
import { PLATFORMS, type Platform } from '../role.ts';

/** Safe in a path, a URL and a shell command as it stands. */
const FILE_NAME = /^[A-Za-z0-9][\w.+-]{0,127}$/;
const FILE_NAME_RULE = 'up to 128 letters, digits and . _ + -, starting with a letter or digit';

export function fileNameOf({ file, url }: { file?: string; url: string }): string | undefined {
  const name = file ?? (URL.canParse(url) ? new URL(url).pathname.split('/').at(-1) : undefined);
  return name !== undefined && FILE_NAME.test(name) ? name : undefined;
}

export const mirrorEntry = z
  .strictObject({
    name: z.string().min(1).max(200).describe('What the gateway calls it.'),
    url: z.url({ protocol: /^https?$/, error: 'has to be an http:// or https:// address' }),
    sha256: z.string().regex(/^[0-9a-f]{64}$/i, 'has to be 64 hexadecimal digits, as sha256sum prints them'),
    file: z.string().regex(FILE_NAME, `has to be ${FILE_NAME_RULE}`).optional(),
    platforms: z.array(z.enum(PLATFORMS)).min(1).readonly().optional().describe('By default, all.'),
  })
  .refine((entry) => entry.file !== undefined || fileNameOf(entry) !== undefined, {
    path: ['file'],
    error: `is needed, since the url does not end in a file name of ${FILE_NAME_RULE}`,
  });

export type MirrorEntry = z.infer<typeof mirrorEntry>;

export interface ServedEntry {
  readonly name: string;
  readonly file: string;
  /** Below the mirror's folder: `sha256-HASH/FILE`. The `files` inbound checks such a file whenever it is asked for. */
  readonly path: string;
  readonly sha256: string;
  readonly size: number;
  readonly platforms: readonly Platform[];
}
