// The server's settings and blocks, and the one way to change the settings.
import { type OpenAPIHono, z } from '@hono/zod-openapi';
import { UsageError } from '../../base/errors.ts';
import { parseLinkHost } from '../../net/address.ts';
import { changeBlocks } from '../blocks.ts';
import { PortInUse } from '../keys.ts';
import type { NodeReport, Settings, SmsSettings } from '../model.ts';
import type { Operator } from '../operator.ts';
import { INVALID, jsonBody, jsonReply, TAKEN } from './replies.ts';
import { dataLimit, port, serverName } from './schemas.ts';

const tags = ['Settings'];
const url = z.url({ protocol: /^https?$/ }).max(2000);
const word = z.string().min(1).max(200);

const smsChange = z.discriminatedUnion('type', [
  z.strictObject({ type: z.literal('webhook'), url }),
  z.strictObject({
    type: z.literal('twilio'),
    url: url.optional(),
    account: word,
    token: word.optional().describe('May be left out while the account and the URL stay the same.'),
    from: word,
  }),
]);

const settingsChange = z
  .strictObject({
    name: serverName.optional(),
    host: z.string().nullish(),
    portForNewKeys: port.nullish(),
    dataLimit: z.union([dataLimit, z.null()]).optional(),
    sms: smsChange.nullish(),
  })
  .describe('What is left out stays. Null takes a setting away.');

const settingsView = z
  .object({
    name: z.string(),
    host: z.string().describe('The host in links.'),
    portForNewKeys: port.optional().describe('Without one, new keys use the port of --listen.'),
    dataLimit: dataLimit.optional(),
    sms: z
      .object({
        type: z.enum(['webhook', 'twilio']),
        origin: z.string().optional().describe('Of its URL, whose remainder may be a secret.'),
        account: z.string().optional(),
        from: z.string().optional(),
      })
      .optional(),
  })
  .openapi('Settings');

const entries = z.array(z.string().max(300));
const blocks = z.strictObject({ ports: entries, domains: entries, networks: entries });
const blocksView = z.object(blocks.shape).openapi('Blocks');
const blocksChange = z.strictObject({ add: blocks.partial().optional(), remove: blocks.partial().optional() });

/** A saved token never follows a change of account or URL, or that would be a way to read it. */
function withToken(sms: z.infer<typeof smsChange>, old: SmsSettings | undefined): SmsSettings {
  if (sms.type === 'webhook') return sms;
  const isSame = old?.type === 'twilio' && old.account === sms.account && old.url === sms.url;
  const token = sms.token ?? (isSame ? old.token : undefined);
  if (token === undefined) throw new UsageError('sms.token is missing');
  return { ...sms, token };
}

export async function changeSettings(
  operator: Operator,
  { sms, ...change }: z.infer<typeof settingsChange>,
): Promise<Settings> {
  const { host, portForNewKeys } = change;
  if (typeof host === 'string') change.host = parseLinkHost(host.trim());
  if (portForNewKeys && !(await operator.canServe(portForNewKeys))) throw new PortInUse(portForNewKeys);
  const settings = await operator.store.updateSettings((old) =>
    sms === undefined ? change : { ...change, sms: sms && withToken(sms, old.sms) },
  );
  await operator.settled();
  return settings;
}

function viewSettings(settings: Settings, node: NodeReport): z.infer<typeof settingsView> {
  const { name, host = node.host, portForNewKeys, dataLimit, sms } = settings;
  const sender = sms?.type === 'twilio' ? { account: sms.account, from: sms.from } : {};
  const shown = sms && { type: sms.type, origin: sms.url && new URL(sms.url).origin, ...sender };
  return { name, host, portForNewKeys, dataLimit, sms: shown };
}

const viewBlocks = ({ ports, domains, networks }: Settings['blocks']): z.infer<typeof blocksView> => ({
  ports: [...ports],
  domains: [...domains],
  networks: [...networks],
});

export function addSettingsRoutes(app: OpenAPIHono, operator: Operator): void {
  const { store } = operator;
  app.openapi(
    {
      method: 'get',
      path: '/api/settings',
      tags,
      summary: 'The settings',
      responses: { 200: jsonReply(settingsView) },
    },
    async (c) => c.json(viewSettings(await store.settings(), await operator.node()), 200),
  );
  app.openapi(
    {
      method: 'patch',
      path: '/api/settings',
      tags,
      summary: 'Change settings',
      request: { body: jsonBody(settingsChange) },
      responses: { 200: jsonReply(settingsView), ...INVALID, ...TAKEN },
    },
    async (c) => c.json(viewSettings(await changeSettings(operator, c.req.valid('json')), await operator.node()), 200),
  );
  app.openapi(
    { method: 'get', path: '/api/blocks', tags, summary: 'Blocked targets', responses: { 200: jsonReply(blocksView) } },
    async (c) => c.json(viewBlocks((await store.settings()).blocks), 200),
  );
  app.openapi(
    {
      method: 'patch',
      path: '/api/blocks',
      tags,
      summary: 'Block or free ports, domains and networks',
      request: { body: jsonBody(blocksChange) },
      responses: { 200: jsonReply(blocksView), ...INVALID },
    },
    async (c) => c.json(viewBlocks(await changeBlocks(operator, c.req.valid('json'))), 200),
  );
}
