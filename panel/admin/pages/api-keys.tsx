import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { ApiKey } from '../../../src/operator/model.ts';
import { Field, Form, type Values } from '../../shared/form.tsx';
import { CopyField } from '../../shared/secret.tsx';
import { type Overview, send, useResource } from '../api.ts';
import { date } from '../format.ts';
import { Card, Confirm, Dialog, Loaded } from '../parts.tsx';

type Listed = Omit<ApiKey, 'hash'>;

function Row({ id, name, createdAt }: Listed): VNode {
  return (
    <tr>
      <th scope="row">
        <bdi>{name}</bdi>
        <small>Created {date(createdAt)}</small>
      </th>
      <td class="end">
        <Confirm
          label="Revoke"
          title="Revoke this API key?"
          onConfirm={() => send('DELETE', `api-keys/${encodeURIComponent(id)}`)}
        >
          It can issue no more invites. Those that it has issued stay.
        </Confirm>
      </td>
    </tr>
  );
}

export function ApiKeys({ server }: { server: Overview }): VNode {
  const list = useResource<{ apiKeys: Listed[] }>('api-keys');
  const [secret, setSecret] = useState<string>();
  async function add({ name }: Values, form: HTMLFormElement): Promise<void> {
    setSecret((await send<{ apiKey: string }>('POST', 'api-keys', { name })).apiKey);
    form.reset();
  }
  return (
    <Card title="API keys" hint="For a helper or a bot that may issue invites, and do nothing else.">
      <Loaded from={list}>
        {({ apiKeys }) =>
          apiKeys.length > 0 && (
            <table>
              <tbody>
                {apiKeys.map((apiKey) => (
                  <Row key={apiKey.id} {...apiKey} />
                ))}
              </tbody>
            </table>
          )
        }
      </Loaded>
      <Form submit="Create API key" tone="plain" class="one-line" onSubmit={add}>
        <Field label="Who it is for" name="name" required placeholder="Chat bot" />
      </Form>
      {secret && (
        <Dialog title="The API key is ready" onClose={() => setSecret(undefined)}>
          <CopyField label="API key" text={secret} />
          <p class="hint">
            It is not shown again. Its holder sends it as <code>X-API-Key</code> to{' '}
            <code>{server.inviteUrl ?? location.origin}/api/issue</code>.
          </p>
        </Dialog>
      )}
    </Card>
  );
}
