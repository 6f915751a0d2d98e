import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Settings } from '../../../src/operator/model.ts';
import { Field, Form, Select, type Values } from '../../shared/form.tsx';
import { download, type Overview, send, useResource } from '../api.ts';
import { LimitFields, limitIn, numberIn, textIn } from '../keys/terms.tsx';
import { Card, Loaded, Page } from '../parts.tsx';

export interface SettingsView extends Pick<Settings, 'name' | 'host' | 'portForNewKeys' | 'dataLimit'> {
  readonly sms?: { type: 'webhook' | 'twilio'; origin?: string; account?: string; from?: string };
}

const GATEWAYS = { none: 'None', webhook: 'Webhook', twilio: 'Twilio, or one like it' };

function SettingsForm({ change, children }: { change(values: Values): object; children: ComponentChildren }): VNode {
  const [isSaved, setSaved] = useState(false);
  async function save(values: Values): Promise<void> {
    setSaved(false);
    await send('PATCH', 'settings', change(values));
    setSaved(true);
  }
  return (
    <div onInput={() => setSaved(false)}>
      <Form submit="Save" status={isSaved ? 'Saved' : ''} onSubmit={save}>
        {children}
      </Form>
    </div>
  );
}

function ServerForm({ settings, port }: { settings: SettingsView; port: number }): VNode {
  const [initial] = useState(settings);
  const change = (values: Values): object => ({
    name: values.name?.trim(),
    // What is shown may be the detected host, which saving would fix for good.
    host: values.host === initial.host && values.host === settings.host ? undefined : (textIn(values.host) ?? null),
    portForNewKeys: numberIn(values.port) ?? null,
  });
  return (
    <SettingsForm change={change}>
      <Field label="Name" name="name" required defaultValue={initial.name} />
      <div class="fields">
        <Field label="Host in links" name="host" defaultValue={initial.host} hint="A name or a public address" />
        <Field
          label="Port for new keys"
          name="port"
          type="number"
          min={1}
          max={65535}
          placeholder={`${port}`}
          defaultValue={initial.portForNewKeys}
          hint="Open it for TCP and UDP"
        />
      </div>
    </SettingsForm>
  );
}

function smsIn({ type, url, account, token, from }: Values): object | null {
  if (type === 'none') return null;
  return { type, url: textIn(url), account: textIn(account), token: textIn(token), from: textIn(from) };
}

function SmsForm({ sms }: SettingsView): VNode {
  const [initial] = useState(sms);
  const [type, setType] = useState<string>(sms?.type ?? 'none');
  const origin = sms?.type === type ? sms.origin : undefined;
  const saved = origin && `One at ${origin} is saved. To change anything, type it again.`;
  return (
    <SettingsForm change={(values) => ({ sms: smsIn(values) })}>
      <Select label="Gateway" name="type" options={GATEWAYS} initial={initial?.type} onChoose={setType} />
      {type !== 'none' && (
        <Field
          label="URL"
          name="url"
          type="url"
          required={type === 'webhook'}
          placeholder={type === 'twilio' ? 'Twilio’s own' : 'https://'}
          hint={saved}
        />
      )}
      {type === 'twilio' && (
        <div class="fields">
          <Field label="Account" name="account" required defaultValue={initial?.account} />
          <Field
            label="Token"
            name="token"
            type="password"
            autocomplete="new-password"
            placeholder={sms?.account && 'Unchanged'}
          />
          <Field label="Sender" name="from" required defaultValue={initial?.from} />
        </div>
      )}
    </SettingsForm>
  );
}

async function saveBackup({ passphrase, again }: Values): Promise<void> {
  if (passphrase !== again) throw new Error('The two passphrases differ.');
  await download('backup', 'winnow.backup', { passphrase: passphrase || undefined });
}

export function SettingsPage({ server }: { server: Overview }): VNode {
  return (
    <Page title="Settings" hint="Changes take effect at once.">
      <Loaded from={useResource<SettingsView>('settings')}>
        {(settings) => (
          <div class="pair settings">
            <Card title="Server" hint="What it is called, and where links point.">
              <ServerForm settings={settings} port={server.port} />
            </Card>
            <Card title="Default limit" hint="For each key that has none of its own.">
              <SettingsForm change={(values) => ({ dataLimit: limitIn(values) ?? null })}>
                <LimitFields limit={settings.dataLimit} placeholder="Unlimited" />
              </SettingsForm>
            </Card>
            <Card title="Backup" hint="One file for “winnow restore”. It holds every secret of this server.">
              <Form submit="Download backup" onSubmit={saveBackup}>
                <div class="fields">
                  <Field
                    label="Passphrase"
                    name="passphrase"
                    type="password"
                    autocomplete="new-password"
                    hint="Empty means not encrypted"
                  />
                  <Field label="Once more" name="again" type="password" autocomplete="new-password" />
                </div>
              </Form>
            </Card>
            <Card title="SMS" hint="Sends invites. The gateway and the phone company can read them.">
              <SmsForm {...settings} />
            </Card>
          </div>
        )}
      </Loaded>
    </Page>
  );
}
