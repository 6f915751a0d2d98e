import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { useAction } from '../../shared/form.tsx';
import { Icon } from '../../shared/icons.tsx';
import { download, useResource } from '../api.ts';
import { AddKey } from '../keys/dialogs.tsx';
import { type KeyPage, KeyTable } from '../keys/table.tsx';
import { Loaded, PAGE_SIZE, Page, Pager } from '../parts.tsx';

export function KeysPage(): VNode {
  const [{ search, offset }, setQuery] = useState({ search: '', offset: 0 });
  const page = useResource<KeyPage>(
    `keys?${new URLSearchParams({ search, offset: `${offset}`, limit: `${PAGE_SIZE}` })}`,
  );
  const { isBusy, problem, run } = useAction();
  const actions = (
    <>
      <button type="button" aria-busy={isBusy} onClick={() => run(() => download('keys.csv', 'keys.csv'))}>
        <Icon name="download" />
        Export CSV
      </button>
      <AddKey />
    </>
  );
  return (
    <Page title="Keys" hint="One for each person or device." actions={actions}>
      {problem}
      <section class="card stack" aria-label="Keys">
        <div class="search">
          <Icon name="search" />
          <input
            type="search"
            aria-label="Search keys"
            placeholder="Search by name or id"
            onInput={(event) => setQuery({ search: event.currentTarget.value.trim(), offset: 0 })}
          />
        </div>
        <Loaded from={page}>
          {({ keys, total }) => (
            <>
              <KeyTable keys={keys} search={search} />
              <Pager offset={offset} total={total} onMove={(to) => setQuery({ search, offset: to })} />
            </>
          )}
        </Loaded>
      </section>
    </Page>
  );
}
