import { z } from 'zod';
import { path } from '../../base/fields.ts';
import { address } from '../../net/fields.ts';

export const fallback = z
  .union([address, z.strictObject({ folder: path.describe('A static site, with index.html and perhaps 404.html.') })])
  .describe('Where whoever fails to authenticate goes: the host:port of a web server, or a folder.');
