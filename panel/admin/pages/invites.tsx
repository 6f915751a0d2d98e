import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { InviteView, Issued } from '../../../src/operator/invites/invites.ts';
import { Field, Form, type Values } from '../../shared/form.tsx';
import { Icon } from '../../shared/icons.tsx';
import { CopyField, QrCode } from '../../shared/secret.tsx';
import { type Overview, send, useResource } from '../api.ts';
import { moment } from '../format.ts';
import { TermsFields, termsIn, textIn } from '../keys/terms.tsx';
import { Badge, Confirm, Dialog, Empty, Loaded, PAGE_SIZE, Page, Pager } from '../parts.tsx';
import { ApiKeys } from './api-keys.tsx';
import type { SettingsView } from './settings.tsx';

const STATES = { open: ['warn', 'Waiting'], claimed: ['good', 'Redeemed'], expired: ['off', 'Expired'] } as const;

function Codes({ issued }: { issued: Issued }): VNode {
  const { link = '', code, phone } = issued;
  const [server, fragment] = link.split('/invite#');
  const pin = new URLSearchParams(fragment).get('pin');
  return (
    <>
      <QrCode text={link} />
      <CopyField label="Invite link" text={link} />
      <p class="hint">
        {phone && `It was sent to ${phone}. `}It works once, until {moment(issued.longExpiresAtTimestamp * 1000)}, and
        is not shown again.
      </p>
      <div>
        <p class="hint">Or read out this code, until {moment(issued.expiresAtTimestamp * 1000)}</p>
        <p class="code">{code.replace(/(?<=^.{4})/, ' ')}</p>
        {!pin && <p class="hint">They type it at {server}/invite</p>}
      </div>
      {pin && (
        <CopyField
          label="Without a trusted certificate, the code needs this command"
          text={`winnow redeem ${code} --server ${server} --pin ${pin}`}
        />
      )}
    </>
  );
}

function NewInvite({ onClose }: { onClose(): void }): VNode {
  const [issued, setIssued] = useState<Issued>();
  const canText = useResource<SettingsView>('settings').data?.sms;
  async function issue(values: Values): Promise<void> {
    const { expiresAt, ...terms } = termsIn(values);
    setIssued(await send<Issued>('POST', 'issue', { ...terms, keyExpiresAt: expiresAt, phone: textIn(values.phone) }));
  }
  return (
    <Dialog key={issued?.uuid} title={issued ? 'The invite is ready' : 'Invite someone'} onClose={onClose}>
      {issued ? (
        <Codes issued={issued} />
      ) : (
        <Form submit="Create invite" onCancel={onClose} onSubmit={issue}>
          <TermsFields />
          {canText && (
            <Field label="Send by SMS to" name="phone" type="tel" hint="Optional. With + and the country’s code." />
          )}
        </Form>
      )}
    </Dialog>
  );
}

function Row({ invite }: { invite: InviteView }): VNode {
  const { uuid, name, state, keyId } = invite;
  const [tone, text] = STATES[state];
  const end = moment(invite.longExpiresAt);
  return (
    <tr>
      <th scope="row">
        <bdi>{name || 'Unnamed'}</bdi>
        <small>Created {moment(invite.createdAt)}</small>
      </th>
      <td class="state">
        <Badge tone={tone}>{text}</Badge>
      </td>
      <td class="hint">
        {{ open: `Open until ${end}`, claimed: `Became key ${keyId}`, expired: `Ended ${end}` }[state]}
      </td>
      <td class="end">
        {state === 'open' && (
          <Confirm
            label="Withdraw"
            title="Withdraw this invite?"
            onConfirm={() => send('POST', 'expirecode', { uuid })}
          >
            Its link and its code stop working at once.
          </Confirm>
        )}
      </td>
    </tr>
  );
}

function Table({ invites }: { invites: readonly InviteView[] }): VNode {
  if (invites.length === 0) {
    return (
      <Empty icon="ticket" title="No invites yet">
        A key sent in a chat stays there for anyone to find. An invite becomes a key once, and is then worthless.
      </Empty>
    );
  }
  return (
    <table class="rows">
      <thead>
        <tr>
          <th>Name</th>
          <th colSpan={3}>State</th>
        </tr>
      </thead>
      <tbody>
        {invites.map((invite) => (
          <Row key={invite.uuid} invite={invite} />
        ))}
      </tbody>
    </table>
  );
}

export function InvitesPage({ server }: { server: Overview }): VNode {
  const [offset, setOffset] = useState(0);
  const [isInviting, setInviting] = useState(false);
  const page = useResource<{ invites: InviteView[]; total: number }>(`invites?offset=${offset}&limit=${PAGE_SIZE}`);
  const invite = (
    <button type="button" class="primary" disabled={!server.inviteUrl} onClick={() => setInviting(true)}>
      <Icon name="plus" />
      New invite
    </button>
  );
  return (
    <Page title="Invites" hint="Links that work once." actions={invite}>
      {!server.isTrusted && (
        <div class="notice">
          <Icon name="alert" />
          {server.inviteUrl ? (
            <p>
              The certificate is self-signed, so browsers warn before they open an invite. Start the server with{' '}
              <code>--acme</code> or <code>--cert</code> to avoid that.
            </p>
          ) : (
            <p>
              Invites are off. Start the server with <code>--invites 0.0.0.0:8443</code>, and open that port.
            </p>
          )}
        </div>
      )}
      <section class="card stack" aria-label="Invites">
        <Loaded from={page}>
          {({ invites, total }) => (
            <>
              <Table invites={invites} />
              <Pager offset={offset} total={total} onMove={setOffset} />
            </>
          )}
        </Loaded>
      </section>
      <ApiKeys server={server} />
      {isInviting && <NewInvite onClose={() => setInviting(false)} />}
    </Page>
  );
}
