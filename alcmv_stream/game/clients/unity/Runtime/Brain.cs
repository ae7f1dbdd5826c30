#if UNITY_5_3_OR_NEWER
using UnityEngine;

namespace Alcmv
{
    /// <summary>Add it to a GameObject. Its client lives while the component is enabled.</summary>
    public sealed class Brain : MonoBehaviour
    {
        [Tooltip("The port of the address that the service prints.")]
        public int port = 8556;

        [Tooltip("Separated by commas. There are also regions, trigger and connectivity.")]
        public string topics = "sources,feedback,decision";

        public Client Client { get; private set; }

        void OnEnable() { Client = new Client(port, topics); }

        // Unity also calls this before it reloads scripts, so no thread outlives a play session.
        void OnDisable() { Client.Dispose(); }
    }
}
#endif
