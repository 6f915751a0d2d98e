import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { SmsSettings } from '../operator/model.ts';
import { readInput } from './input.ts';
import { type DataFlags, withOperator } from './operator.ts';
import { printJson, printTable } from './table.ts';

type GatewayFlags = DataFlags &
  Partial<Record<'webhook' | 'twilio' | 'from' | 'tokenFile' | 'url', string> & Record<'off' | 'json', boolean>>;

export function acceptGateway(command: Command): Command {
  return command
    .option('--webhook <url>', 'POST {to, text} there as JSON; - reads the URL from standard input')
    .option('--twilio <account>', "use Twilio's API with this account SID")
    .option('--from <sender>', "Twilio's sending number or messaging service")
    .option('--token-file <file>', "Twilio's token, or - for standard input; also read from WINNOW_SMS_TOKEN")
    .option('--url <url>', 'another service with the API of Twilio')
    .option('--off', 'forget the gateway');
}

function checkUrl(flag: string, url: string): string {
  if (/^https?:\/\//.test(url) && URL.canParse(url)) return url;
  throw new UsageError(`${flag}: give an http:// or https:// URL`);
}

/** `null` for none, and nothing to leave it as it is. */
async function readGateway(flags: GatewayFlags): Promise<SmsSettings | null | undefined> {
  const { webhook, twilio: account, from, tokenFile, url, off } = flags;
  if ([webhook, account, off].filter((given) => given !== undefined).length > 1) {
    throw new UsageError('give only one of --webhook, --twilio and --off');
  }
  if (account === undefined) {
    if ((from ?? tokenFile ?? url) !== undefined) throw new UsageError('--from, --token-file and --url need --twilio');
    if (webhook === undefined) return off ? null : undefined;
    const written = webhook === '-' ? await readInput(webhook, '--webhook') : webhook;
    return { type: 'webhook', url: checkUrl('--webhook', written.trim()) };
  }
  const token = (tokenFile ? await readInput(tokenFile, '--token-file') : process.env.WINNOW_SMS_TOKEN)?.trim();
  if (!account || !from || !token) {
    throw new UsageError('--twilio needs an account, --from, and a token in --token-file or WINNOW_SMS_TOKEN');
  }
  return { type: 'twilio', account, token, from, url: url === undefined ? url : checkUrl('--url', url) };
}

export async function setGateway(flags: GatewayFlags): Promise<void> {
  const wanted = await readGateway(flags);
  await withOperator(flags, async ({ store }) => {
    const { sms } = await (wanted === undefined ? store.settings() : store.updateSettings(() => ({ sms: wanted })));
    // The rest of a URL may be a secret.
    const shown = { gateway: sms?.type ?? 'none', ...(sms?.url && { host: new URL(sms.url).host }) };
    if (flags.json) printJson(shown);
    else printTable([], Object.entries(shown));
  });
}
