import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { parseDuration } from '../base/units.ts';
import { examples } from './help.ts';
import { acceptLink, from, type LinkFlags, readLink } from './input.ts';
import { printJson } from './table.ts';

const MOST_DECOYS = 1000;

interface RedeemFlags extends LinkFlags {
  server?: string;
  pin?: string;
  chaff: string;
  chaffInterval: string;
  json?: boolean;
}

function readChaff({ chaff, chaffInterval }: RedeemFlags): { count: number; meanMs: number } {
  const count = /^\d+$/.test(chaff) ? Number(chaff) : Infinity;
  if (count > MOST_DECOYS) throw new UsageError(`--chaff: give a number of decoys from 0 to ${MOST_DECOYS}`);
  const meanMs = from('--chaff-interval', () => parseDuration(chaffInterval));
  if (meanMs === 0) throw new UsageError('--chaff-interval: give a time above 0');
  return { count, meanMs };
}

async function redeem(argument: string | undefined, flags: RedeemFlags): Promise<void> {
  const [{ readInvitation, redeemInvite }, { drawQr }] = await Promise.all([
    import('../operator/invites/redeem.ts'),
    import('./qr.ts'),
  ]);
  await redeemInvite(readInvitation(await readLink(argument, flags), flags), readChaff(flags), (accessUrl) => {
    if (flags.json) return printJson({ accessUrl });
    process.stdout.write(`${accessUrl}\n`);
    if (!process.stdout.isTTY) return;
    process.stdout.write(`\n${drawQr(accessUrl) ?? ''}`);
    process.stderr.write('Keep this key, since it is shown only once. Give it to "winnow connect" or to an app.\n');
  });
}

export function addRedeem(program: Command): void {
  acceptLink(program.command('redeem'), "an invite's link or code")
    .description('trade an invite for a key, and print its link')
    .option('--server <url>', "the server's public endpoint, for a code")
    .option('--pin <sha256>', "the fingerprint of its certificate (default: the link's, or else it must be trusted)")
    .option('--chaff <count>', 'hide the request among this many decoys', '0')
    .option('--chaff-interval <time>', 'the mean of the random pauses between them', '5s')
    .option('--json', 'print JSON')
    .addHelpText(
      'after',
      examples(
        "winnow redeem 'https://proxy.example.com/invite#code=…'",
        'winnow redeem 12345678 --server https://proxy.example.com --chaff 5',
      ),
    )
    .action(redeem);
}
