//! What the bootstrap mechanism counts.

/// What the bootstrap mechanism counts.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter, strum::IntoStaticStr, strum::EnumMessage,
)]
#[strum(prefix = "bootstrap_", serialize_all = "snake_case")]
pub enum Counter {
    /// Bootstrap messages sent as the bootstrap router.
    MessagesOriginated,
    /// Bootstrap messages stored.
    MessagesAccepted,
    /// Advertisements taken as the bootstrap router, its own among them.
    AdvertisementsAccepted,
    /// Messages dropped because they cannot be parsed, or offer our own address as a core.
    Malformed,
    /// Bootstrap messages dropped because they came by a port that does not take part.
    PortDown,
    /// Bootstrap messages dropped because they are for an administrative scope zone.
    AdminScope,
    /// Bootstrap messages dropped by the RPF check. Flooding always causes some.
    NotUpstream,
    /// Bootstrap messages dropped because we have sent them already. Flooding always causes some.
    Duplicates,
    /// Primings dropped because we are past needing one. Greetings always cause some.
    NeedlessPrimings,
    /// Bootstrap messages dropped because a better bootstrap router is in office.
    Outweighed,
    /// Advertisements dropped because we are not the bootstrap router.
    NotBsr,
    /// Times that a core found no room in the set.
    CoreLimit,
}
