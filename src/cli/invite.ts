import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { InviteView } from '../operator/invites/invites.ts';
import { examples } from './help.ts';
import { acceptGateway, setGateway } from './invite-sms.ts';
import { acceptTerms, describeTime, readTerms, type TermFlags } from './key-terms.ts';
import { acceptData, type DataFlags, withOperator } from './operator.ts';
import { printJson, printTable } from './table.ts';

interface InviteFlags extends DataFlags {
  json?: boolean;
}

const loadInvites = () => import('../operator/invites/invites.ts');
const loadApiKeys = () => import('../operator/invites/api-keys.ts');

async function issue(flags: InviteFlags & TermFlags & { phone?: string }): Promise<void> {
  const order = { terms: readTerms(flags), phone: flags.phone };
  const [{ issueInvite, pinOf }, { isRunning }] = await Promise.all([loadInvites(), import('../operator/fleet.ts')]);
  await withOperator(flags, async (operator) => {
    const issued = await issueInvite(operator, order);
    const node = await operator.node();
    const { inviteUrl: server } = node;
    const pin = server && pinOf(node);
    if (!server) operator.log.warn('there is no link, and nowhere to redeem the code, until serve runs with --invites');
    else if (!isRunning(node, await operator.store.now()))
      operator.log.warn('start the server before this invite is redeemed');
    if (flags.json) return printJson({ ...issued, server, pin });
    const fields = {
      link: issued.link,
      'link ends': issued.link && describeTime(issued.longExpiresAtTimestamp * 1000),
      'sent to': issued.phone,
      code: issued.code,
      'code ends': describeTime(issued.expiresAtTimestamp * 1000),
      server,
      pin,
      uuid: issued.uuid,
    };
    printTable(
      [],
      Object.entries(fields).flatMap(([label, value]) => (value ? [[label, value]] : [])),
    );
    if (issued.link && process.stdout.isTTY) {
      process.stdout.write(`\n${(await import('./qr.ts')).drawQr(issued.link) ?? ''}`);
    }
  });
}

function printInvites(views: InviteView[]): void {
  printTable(
    ['UUID', 'STATE', 'KEY', 'ENDS', 'NAME'],
    views.map(({ uuid, state, keyId = '-', longExpiresAt: end, name }) => [
      uuid,
      state,
      keyId,
      describeTime(end),
      name,
    ]),
  );
}

function list(flags: InviteFlags): Promise<void> {
  return withOperator(flags, async ({ store }) => {
    const views = (await store.invites({})).invites.map((await loadInvites()).viewInvite);
    if (flags.json) printJson(views);
    else printInvites(views);
  });
}

/** An action that does something to one invite, and shows it. */
function actOnInvite(action: 'findInvite' | 'expireInvite') {
  return (uuid: string, flags: InviteFlags): Promise<void> =>
    withOperator(flags, async ({ store }) => {
      const invites = await loadInvites();
      const view = invites.viewInvite(await invites[action](store, uuid));
      if (flags.json) printJson(view);
      else printInvites([view]);
    });
}

function addApiKey(name: string, flags: InviteFlags): Promise<void> {
  return withOperator(flags, async ({ store }) => {
    const added = await (await loadApiKeys()).addApiKey(store, name);
    if (flags.json) printJson(added);
    else printTable(['ID', 'API KEY (shown only once)', 'NAME'], [[added.id, added.apiKey, name]]);
  });
}

function listApiKeys(flags: InviteFlags): Promise<void> {
  return withOperator(flags, async ({ store }) => {
    const apiKeys = await (await loadApiKeys()).listApiKeys(store);
    if (flags.json) return printJson(apiKeys);
    printTable(
      ['ID', 'MADE', 'NAME'],
      apiKeys.map(({ id, createdAt, name }) => [id, describeTime(createdAt), name]),
    );
  });
}

function removeApiKey(id: string, flags: InviteFlags): Promise<void> {
  return withOperator(flags, async ({ store }) => {
    if (!(await store.removeApiKey(id)))
      throw new UsageError('no API key has that id: see "winnow invite api-key list"');
    if (flags.json) printJson({ removed: id });
    else printTable([], [['removed', id]]);
  });
}

function describe(command: Command, description: string, ...shown: string[]): Command {
  return acceptData(command)
    .description(description)
    .option('--json', 'print JSON')
    .addHelpText('after', examples(...shown.map((words) => `winnow invite ${words}`)));
}

export function addInviteCommands(program: Command): void {
  const invite = program
    .command('invite')
    .description('issue and follow one-time invites, whether or not the server is running')
    .addHelpText('after', examples('winnow invite --name Tablet --limit 50GB/month', 'winnow invite list'));

  // It takes no name as an argument: a mistyped command would issue an invite.
  const issuer = invite.command('new', { isDefault: true });
  acceptTerms(describe(issuer, 'issue an invite for a key with these terms (the default)', 'new --name Tablet'))
    .option('--phone <number>', 'send the link by SMS, as in +12025550123')
    .action(issue);
  describe(invite.command('list'), 'list the invites, newest first', 'list').action(list);
  describe(invite.command('status <uuid>'), 'show one invite', 'status UUID').action(actOnInvite('findInvite'));
  describe(invite.command('expire <uuid>'), 'end an invite now', 'expire UUID').action(actOnInvite('expireInvite'));
  acceptGateway(
    describe(invite.command('sms'), 'show or set the SMS gateway', 'sms --webhook https://sms.example.com/send'),
  ).action(setGateway);

  const apiKey = invite
    .command('api-key')
    .description('manage API keys, whose holders may only issue invites')
    .addHelpText('after', examples('winnow invite api-key add Bot'));
  describe(apiKey.command('add <name>'), 'make an API key', 'api-key add Bot').action(addApiKey);
  describe(apiKey.command('list'), 'list the API keys', 'api-key list').action(listApiKeys);
  describe(apiKey.command('rm <id>'), 'revoke an API key', 'api-key rm ID').action(removeApiKey);
}
