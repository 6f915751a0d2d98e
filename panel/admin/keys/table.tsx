import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Icon } from '../../shared/icons.tsx';
import type { KeyView } from '../api.ts';
import { Empty } from '../parts.tsx';
import { nameOf, StateBadge, summaryOf, Used } from './cells.tsx';
import { KeyDialog, type Tab } from './dialogs.tsx';

export interface KeyPage {
  readonly keys: readonly KeyView[];
  readonly total: number;
}

function Row({ view, onOpen }: { view: KeyView; onOpen(tab: Tab): void }): VNode {
  const name = nameOf(view);
  return (
    <tr>
      <th scope="row">
        <bdi>{name}</bdi>
        <small>{summaryOf(view)}</small>
      </th>
      <td class="state">
        <StateBadge view={view} />
      </td>
      <td>
        <Used view={view} />
      </td>
      <td class="end">
        <button type="button" class="quiet" aria-label={`Share ${name}`} onClick={() => onOpen('share')}>
          <Icon name="share" />
          <span class="wide">Share</span>
        </button>
        <button type="button" class="quiet" aria-label={`Manage ${name}`} onClick={() => onOpen('limits')}>
          <Icon name="sliders" />
          <span class="wide">Manage</span>
        </button>
      </td>
    </tr>
  );
}

export function KeyTable({ keys, search }: { keys: readonly KeyView[]; search?: string }): VNode {
  const [open, setOpen] = useState<{ view: KeyView; tab: Tab }>();
  const empty = search ? (
    <Empty icon="search" title="No key matches">
      Search for a part of a name, or a whole id.
    </Empty>
  ) : (
    <Empty icon="key" title="No keys yet">
      Add one for each person or device, so that you can limit or revoke it alone.
    </Empty>
  );
  return (
    <>
      {keys.length === 0 ? (
        empty
      ) : (
        <table class="rows">
          <thead>
            <tr>
              <th>Name</th>
              <th>State</th>
              <th>Data used</th>
              <th>
                <span class="unseen">Actions</span>
              </th>
            </tr>
          </thead>
          <tbody>
            {keys.map((view) => (
              <Row key={view.id} view={view} onOpen={(tab) => setOpen({ view, tab })} />
            ))}
          </tbody>
        </table>
      )}
      {open && <KeyDialog {...open} onClose={() => setOpen(undefined)} />}
    </>
  );
}
