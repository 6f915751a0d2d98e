import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Icon } from '../../shared/icons.tsx';
import { type Overview, useResource } from '../api.ts';
import { LiveChart, type Traffic, totalOf, UsageChart, useUsage } from '../charts.tsx';
import { count, periodOf, rate, size } from '../format.ts';
import { AddKey } from '../keys/dialogs.tsx';
import { type KeyPage, KeyTable } from '../keys/table.tsx';
import { Card, Choices, Loaded, Page } from '../parts.tsx';

const KEYS_SHOWN = 5;
const SPANS = [
  [7, 'Week'],
  [30, 'Month'],
  [365, 'Year'],
] as const;

function Figure({ label, value = '–', hint }: { label: string; value: string | undefined; hint: string }): VNode {
  return (
    <div class="card">
      <dt>{label}</dt>
      <dd>
        <b>{value}</b>
        <small>{hint}</small>
      </dd>
    </div>
  );
}

export function OverviewPage({ server, traffic }: { server: Overview; traffic: Traffic }): VNode {
  const [days, setDays] = useState(30);
  const usage = useUsage(days);
  const page = useResource<KeyPage>(`keys?limit=${KEYS_SHOWN}`);
  const live = traffic.live.data;
  const now = traffic.rates.at(-1);
  const total = usage.data && totalOf(usage.data.days);
  const { dataLimit } = server;
  const toKeys = (
    <a class="button quiet" href="#keys">
      All keys
      <Icon name="next" />
    </a>
  );
  return (
    <Page title={server.name} hint={`${server.host}, port ${server.port}`} actions={<AddKey />}>
      <dl class="figures">
        <Figure label="Traffic now" value={now && rate(now.up + now.down)} hint="Down and up" />
        <Figure
          label="Connections"
          value={live && count(live.connections)}
          hint={`And ${count(live?.mappings ?? 0)} over UDP`}
        />
        <Figure label="Data used" value={total && size(total.up + total.down)} hint={`In the last ${days} days`} />
        <Figure
          label="Keys"
          value={count(server.keys)}
          hint={dataLimit ? `${size(dataLimit.bytes)} ${periodOf(dataLimit)} by default` : 'No default limit'}
        />
      </dl>
      <div class="pair">
        <Card title="Live traffic">
          <LiveChart {...traffic} />
        </Card>
        <Card title="Usage by day" actions={<Choices label="Span" options={SPANS} value={days} onChoose={setDays} />}>
          <UsageChart usage={usage} days={days} />
        </Card>
      </div>
      <Card title="Keys" actions={toKeys}>
        <Loaded from={page}>{({ keys }) => <KeyTable keys={keys} />}</Loaded>
      </Card>
    </Page>
  );
}
